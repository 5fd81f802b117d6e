"""The ways of tuning. The decider knows them only by the interface of method.py."""

from ...core.settings import Settings
from ...toll.job_mix import JobMix
from ..limits import BoundedLimits, PricedLimits
from ..targets import Targets
from .feedback import FeedbackMethod
from .goal_limits import GoalLimits
from .goals import goal_of
from .guard import GuardLimits
from .method import Method
from .shared_total import SharedThresholds
from .toll import TollMethod


def method_for(settings: Settings, job_mix: JobMix, is_guard: bool) -> Method:
    if is_guard:
        return Method(settings, GuardLimits(settings))
    if settings.admission == "toll":
        return TollMethod(settings, _limits_for(settings), job_mix)
    kind = Method if settings.feedback == "none" else FeedbackMethod
    return kind(settings, _limits_for(settings))


def _limits_for(settings: Settings) -> Targets:
    if settings.total:
        return SharedThresholds(settings, settings.total)
    if goal := goal_of(settings):
        return GoalLimits(settings, goal)
    return PricedLimits(settings) if settings.plain else BoundedLimits(settings)
