"""The earlier estimators that the papers compare with.

`crude` counts. `gulisashvili_tankov` is for the left tail and `conditional` for the density. `asmussen_kroese`
and `boosted` (variance boosting and ISVE) are for the right tail.
"""
