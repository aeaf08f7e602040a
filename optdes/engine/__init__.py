"""Numbers in, certified designs out. Nothing here knows a `Problem` or a closed form."""
