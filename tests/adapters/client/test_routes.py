import pytest

from queuetune.adapters.client.web.routes import MAX_LABELS, Routes


@pytest.mark.parametrize(
    ("first", "second", "label"),
    [
        ("/", "/", "/"),
        ("/users/17/orders", "/users/204/orders/", "/users/{id}/orders"),
        ("/v2/oauth2/ab12cd34", "/v2/oauth2/7f3e", "/v2/oauth2/{id}"),
        ("/x/c0a80101-aaaa-4bbb-8ccc-ddddeeeeffff", "/x/me@example.org", "/x/{id}"),
        ("/a/b/c/d/e/f", "/a/b/c/d/e/g/h", "/a/b/c/d/e"),
    ],
)
def test_ids_are_folded_together(first, second, label):
    routes = Routes()
    assert routes.label("GET", first) is None
    routes.learn("GET", first)
    assert (routes.label("GET", second), routes.label("PUT", second)) == (f"GET {label}", None)


def test_a_word_is_an_id_if_the_app_says_so_or_there_are_many():
    routes = Routes()
    routes.learn("GET", "/users/ada/feed", ["ada"])
    assert routes.label("GET", "/users/grace/feed") == "GET /users/{id}/feed"
    words = ["".join(chr(97 + int(digit)) for digit in str(n)) for n in range(400)]
    for word in words[:100]:
        routes.learn("GET", f"/wiki/{word}")
    assert routes.label("GET", "/wiki/unseen") == "GET /wiki/{id}"
    paths = [f"/{one}/{other}" for one in words[:40] for other in words[:40]]
    for path in paths:
        routes.learn("GET", path)
    assert 100 < len({routes.label("GET", path) for path in paths}) <= MAX_LABELS
