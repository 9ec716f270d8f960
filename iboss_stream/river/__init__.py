"""Online least squares as a river model.

From the top down:

- `_regressor` is the estimator. It maps dict keys to columns, and `_values` checks what they hold.
- `_learner` queues rows, and updates the model's state with them in batches, through `_state`.
- `_predictor` is an exact fit of that state. It predicts with `_shrinkage` where the evidence is short.
- `_running` applies the queued rows to that fit, so that a prediction need not wait for a batch.
- `_rls` is the solver: least squares that gains or loses one row at a time.
"""

from iboss_stream.river._regressor import IBOSSRegressor

__all__ = ["IBOSSRegressor"]
