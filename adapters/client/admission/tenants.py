"""Reject the heavy users first, with no list of tenants.

The limit holds for the heavy tenants. The light ones may go on into some spare places beyond it,
which they seldom fill, because together they offer less than the servers can do. If no tenant
stands out, all count as heavy. So a tenant that is alone has the whole capacity.

Only the jobs that meet a full line are counted. What a tenant did on a calm day then neither
protects nor hurts it when the trouble starts.
"""

import math
from collections import Counter
from collections.abc import Hashable

from .. import limits

Tenant = Hashable

HALF_LIFE = 1000  # offers. The counts are halved so often, which also bounds their number.
REVIEW_EVERY = 100  # jobs that met a full line
# With 80% of the capacity, the light tenants fill so many under 1% of the time.
MIN_SPARE_PLACES = 16
MAX_LIGHT_SHARE = 2 / 3  # of the heaviest tenant's count
MIN_DEVIATIONS = 3.0  # between two counts, or chance would sort equal tenants into light and heavy
MAX_LIGHT_LOAD = 0.95  # of the admitted jobs, that the light tenants may offer together
MAX_SHOWN_LENGTH = 64  # characters of a tenant's name


def spare_places(limit: float) -> float:
    return max(limit, MIN_SPARE_PLACES)


class Tenants:
    """Finds the tenants of one class that offer the most. Its owner locks it."""

    def __init__(self) -> None:
        self._counts: dict[int, int] = {}  # by the tenant's hash, so that no key is kept
        self._heaviest = self._offered = self._rejected = self._unreviewed = 0
        self._share = 1.0  # on the count up to which a tenant is light, so that those fit

    def add_offer(self, is_rejected: bool) -> None:
        self._offered += 1
        self._rejected += is_rejected
        if self._offered >= 2 * HALF_LIFE:
            self._counts = {key: count // 2 for key, count in self._counts.items() if count > 1}
            self._offered, self._rejected = self._offered // 2, self._rejected // 2
            self._heaviest //= 2

    def is_light(self, key: int) -> bool:
        """Call it for each job that meets a full line, with its tenant's hash."""
        count = self._counts[key] = self._counts.get(key, 0) + 1
        self._heaviest = max(self._heaviest, count)
        self._unreviewed += 1
        if self._unreviewed >= REVIEW_EVERY:
            self._review()
        return count <= self._share * self._max_light_count()

    def _max_light_count(self) -> float:
        """The difference of two Poisson counts has their sum for its variance."""
        top, z = self._heaviest, MIN_DEVIATIONS
        return min(MAX_LIGHT_SHARE * top, top + z * z / 2 - z * math.sqrt(2 * top + z * z / 4))

    def _review(self) -> None:
        """While the light tenants do not fit, the heavier of them count as heavy too."""
        self._unreviewed, self._share, most = 0, 1.0, self._max_light_count()
        tenants = Counter(self._counts.values())  # with each count
        total = sum(count * number for count, number in tenants.items())
        room = MAX_LIGHT_LOAD * total * (1 - self._rejected / max(self._offered, 1))
        while sum(count * n for count, n in tenants.items() if count <= self._share * most) > room:
            self._share /= 2


class Rejections:
    """Who was rejected since the last message. Its owner locks it."""

    def __init__(self) -> None:
        self._counts: dict[Tenant, int] = {}

    def add(self, tenant: Tenant) -> None:
        self._counts[tenant] = self._counts.get(tenant, 0) + 1
        if len(self._counts) > 20 * limits.TENANTS:
            self._counts = dict(Counter(self._counts).most_common(limits.TENANTS))

    def take(self) -> dict[str, int]:
        counts, self._counts = Counter(self._counts), {}
        return {_shown(tenant): count for tenant, count in counts.most_common(limits.TENANTS)}


def _shown(tenant: Tenant) -> str:
    text = tenant.decode(errors="replace") if isinstance(tenant, bytes) else str(tenant)
    return "".join(each if each.isprintable() else "?" for each in text[:MAX_SHOWN_LENGTH]) or "?"
