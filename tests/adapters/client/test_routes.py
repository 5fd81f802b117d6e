import re

import pytest

from queuetune.adapters.client.web.routes import MAX_LABELS, MAX_SIBLINGS, Routes


@pytest.mark.parametrize(
    ("first", "second", "label"),
    [
        ("/", "/", "/"),
        ("/users/17/orders", "/users/204/orders/", "/users/{id}/orders"),
        ("/v2/oauth2/ab12cd34", "/v2/oauth2/7f3e", "/v2/oauth2/{id}"),
        ("/file/c0a80101-aaaa-4bbb-8ccc-ddddeeeeffff", "/file/me@example.org", "/file/{id}"),
        ("/api/v1/shop/cart/add/f", "/api/v1/shop/cart/add/g/h", "/api/v1/shop/cart/add"),
        ("/reset/kqzhwmtx", "/reset/Pwhdyrnb", "/reset/{id}"),
        ("/users/alice.smith/orders", "/users/bob/orders", "/users/{id}/orders"),
        ("/cart;jsessionid=abc", "/cart;jsessionid=xyz", "/cart"),
        ("/alice", "/alice", "/{~47}"),
        (
            "/getUser/reset-password.php",
            "/getUser/reset-password.php",
            "/getUser/reset-password.php",
        ),
    ],
)
def test_ids_are_folded_together(first, second, label):
    routes = Routes()
    assert routes.label("GET", first) is None
    routes.learn("GET", first)
    assert (routes.label("GET", second), routes.label("PUT", second)) == (f"GET {label}", None)


def test_a_word_is_an_id_if_the_app_says_so_or_there_are_many():
    routes = Routes()
    routes.learn("GET", "/shop/ada/feed", ["ada"])
    assert routes.label("GET", "/shop/grace/feed") == "GET /shop/{id}/feed"
    words = ["".join(chr(97 + int(digit)) for digit in str(n)) for n in range(400)]
    for word in words[:100]:
        routes.learn("GET", f"/wiki/{word}")
    labels = {routes.label("GET", f"/wiki/{word}") for word in words}
    assert "GET /wiki/{id}" in labels
    assert len(labels) == MAX_SIBLINGS + 1
    paths = [f"/{one}/{other}" for one in words[:40] for other in words[:40]]
    for path in paths:
        routes.learn("GET", path)
    assert 100 < len({routes.label("GET", path) for path in paths}) <= MAX_LABELS


def test_uncommon_words_are_hidden_but_their_routes_stay_apart():
    routes, paths = Routes(), ["/api/reconcile", "/api/frobnicate"]
    for path in paths:
        routes.learn("GET", path)
    labels = {routes.label("GET", path) for path in paths}
    assert len(labels) == 2
    assert all(re.fullmatch(r"GET /api/\{~..\}", label) for label in labels)
