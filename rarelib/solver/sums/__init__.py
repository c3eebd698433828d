"""Read `bounds`, `choice`, `contributions`, `draws`, `exact`, `lines`, `methods`, `risk`, `thresholds`, `tilting`."""
