"""The words that a label may show of a path whose template is unknown.

Nothing in a path tells a route's name from a user's name or a token. So a label shows only words
that are common in routes. A word that is also a common name of people does not belong here.
"""

import re

# What follows one of these is usually a key, as it is after any plural.
_BEFORE_A_KEY = """
    account activate author by callback confirm customer download hook id invitation invite key
    link magic member name order org patient people profile redeem reset session share slug tag
    tenant token u unsubscribe user verify webhook
"""
_OTHERS = """
    about access action activity add address admin alert all analytics answer api app apply
    approve archive article asset async attachment audio audit auth authorize avatar backup balance
    basket batch billing blog board book booking branch browse bucket build bulk cache calendar
    call campaign cancel card cart catalog category change channel charge chart chat check checkout
    client close cluster code collection comment commit company complete completion compute config
    connect contact content conversation convert count coupon course cpu create css current
    dashboard data database db debug default delete deploy deployment detail device doc document
    domain draft echo edit email embed embedding entry error event export fail fast favicon favorite
    feed feedback fetch file filter find folder follow follower forgot form forum friend gallery
    generate get graph graphql group hang health healthz heavy hello help history home image img
    import inbox index infer info ingest internal inventory invoice io issue item job js json label
    latest lead legal library light like list live livez location log login logout lookup mail
    manage map me media menu message meta metric model new news note notification oauth object offer
    open openapi option organization overview package page password pay payment permission photo
    ping plan playlist poll post predict preference preview price pricing privacy private process
    product project public publish purchase query question queue quick quote rating read ready
    readyz receipt recent recommendation record refresh refund register release remove render repo
    report request reservation resize resource rest result review robots role room route rpc rule
    run sale save scan schedule schema score search security send server service setting setup
    shipment shipping shop sign signin signout signup site sitemap sleep slow sso start stat state
    static status stock stop storage store story stream submit subscribe subscription suggest
    summary support swagger sync system task team template term test thread thumbnail ticket
    timeline topic track transaction transfer translate update upload usage validate version video
    view vote wait wallet watch web widget wiki wishlist work worker workflow workspace write ws
"""
_ENDINGS = "asp aspx css csv gif htm html ico jpg js json jsp pdf php png svg txt xml"

BEFORE_A_KEY = frozenset(_BEFORE_A_KEY.split())
_WORDS = BEFORE_A_KEY | {*_OTHERS.split(), *_ENDINGS.split()}
_VERSION = re.compile(r"v\d{1,2}|oauth2")


def is_common(segment: str) -> bool:
    """Whether it is made of such words alone, as `orders`, `v2` and `reset-password.php` are."""
    words = re.split(r"[-_.]|(?<=[a-z])(?=[A-Z])", segment)
    return len(words) <= 4 and all(_is_word(word.lower()) for word in words)


def takes_a_key(segment: str) -> bool:
    last = re.split(r"[-_]", segment.lower())[-1]
    return last in BEFORE_A_KEY or last == "password" or _is_plural(last)


def _is_word(word: str) -> bool:
    return word in _WORDS or _is_plural(word) or bool(_VERSION.fullmatch(word))


def _is_plural(word: str) -> bool:
    singulars = word[:-1], word.removesuffix("es"), re.sub("ies$", "y", word)
    return word.endswith("s") and any(each != word and each in _WORDS for each in singulars)
