"""Score the model as river scores any other, then ask it for what river's models lack."""

from river import datasets, evaluate, linear_model, metrics, preprocessing

from iboss_stream.river import IBOSSRegressor

models = {
    "IBOSSRegressor": IBOSSRegressor(),
    "BayesianLinearRegression": linear_model.BayesianLinearRegression(),
    "StandardScaler | LinearRegression": preprocessing.StandardScaler() | linear_model.LinearRegression(),
}
for name, model in models.items():
    print(f"{name:35}", evaluate.progressive_val_score(datasets.TrumpApproval(), model, metrics.MAE()))

print()
print(models["IBOSSRegressor"].estimate().summary())
