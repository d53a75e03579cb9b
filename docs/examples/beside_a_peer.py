import matplotlib.pyplot as plt
import numpy as np
from cart import record
from scipy.signal import welch
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from dcl_jax.sklearn import ParameterRegressor

y = np.linspace(1, 2, 20)
runs = [record(mass, seed) for seed, mass in enumerate(y)]
X = np.array([[run.states[:-1, 0], run.controls[:, 0]] for run in runs])  # cases, channels, time

spectra = FunctionTransformer(lambda X: np.log(welch(X, nperseg=128)[1]).reshape(len(X), -1))
regressors = {
    "dcl-jax": ParameterRegressor(inputs=[1], predictors=["windows"]),
    "ridge on spectra": make_pipeline(spectra, StandardScaler(), RidgeCV()),
}
is_odd = np.arange(20) % 2 == 1
folds = [(np.flatnonzero(half), np.flatnonzero(~half)) for half in (is_odd, ~is_odd)]

figure, axes = plt.subplots(figsize=(7, 3.2), layout="constrained")
for name, regressor in regressors.items():
    errors = cross_val_predict(regressor, X, y, cv=folds) - y
    print(f"{name}: median error {np.median(np.abs(errors)):.4f}")
    axes.plot(y, errors, "o", label=name)
axes.set(xlabel="Mass [kg]", ylabel="Error [kg]")
axes.legend()
figure.savefig("beside_a_peer.png")
