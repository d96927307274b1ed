import math

import pytest

from spreadlayer.core.errors import SpreadlayerError
from spreadlayer.core.observing.observer import Observer


@pytest.mark.parametrize(
    ("observer", "label", "kind", "band", "needs_surface"),
    [
        (Observer(45), "L_45", "newtonian", "bolometric", False),
        (Observer(-0.0, True), "L_0_rel", "relativistic", "bolometric", True),
        (Observer(22.5, False, (2, 10)), "L_22.5_2-10keV", "newtonian", "2-10 keV", True),
        (Observer(90, True, (0.5, 2)), "L_90_rel_0.5-2keV", "relativistic", "0.5-2 keV", True),
    ],
)
def test_label_kind_and_band_describe_the_observer(observer, label, kind, band, needs_surface):
    assert (observer.label, observer.kind, observer.band) == (label, kind, band)
    assert observer.needs_surface is needs_surface


def test_equal_values_of_different_types_give_equal_observers():
    assert len({Observer(45, True, [2, 10]), Observer(45.0, True, (2.0, 10.0))}) == 1


@pytest.mark.parametrize("colatitude", [-1, 180.5, math.nan, math.inf])
def test_invalid_colatitude_is_rejected(colatitude):
    with pytest.raises(SpreadlayerError, match="use 0 to 180"):
        Observer(colatitude)


@pytest.mark.parametrize(
    "band", [(10, 2), (2, 2), (-1, 2), (2, math.inf), (math.nan, 2), (2,), (1, 2, 3), ()]
)
def test_invalid_band_is_rejected(band):
    with pytest.raises(SpreadlayerError, match="two ascending values"):
        Observer(0, band_kev=band)
