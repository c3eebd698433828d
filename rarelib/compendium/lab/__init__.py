"""What a notebook uses as it runs. Read `bench` first, which has `Lab`.

`parameters` reads its settings, with the help of `syntax`. Results become `tables`, are shown as `views` and
`plots`, and are listed in `records`.
"""
