"""A model-exchange FMU under the filter and the predictor. `pytest checks/test_fmu_plant.py`."""

import hac
from tests.adapters.test_fmu import is_filtered_and_predicted_as_the_block
from tests.adapters.units import make


def test_model_exchange_is_filtered_and_predicted(tmp_path):
    is_filtered_and_predicted_as_the_block(hac.adapt(make("exchange", tmp_path)))
