"""
Cross-validated model comparison
================================

Twelve animals each switch between resting, foraging and travelling. Holding out whole animals
shows how many modes the data support.
"""

import matplotlib.pyplot as plt
import pandas as pd
from sklearn.model_selection import GridSearchCV, GroupKFold

from skjmls import JMLS, RBPSAEMIdentifier
from skjmls.models import sticky

truth = JMLS(transmat=sticky(3, 0.93), obs_offset=[0, 1.5, 4], R=[0.1, 0.6, 1.5])
X = pd.concat(
    pd.DataFrame(
        {"speed": truth.sample(150, random_state=i).observations[:, 0], "animal": f"tag {i}"}
    )
    for i in range(12)
)
identifier = RBPSAEMIdentifier(n_states=0, sequence_column="animal", n_init=8, random_state=0)
search = GridSearchCV(identifier, {"n_modes": [1, 2, 3, 4]}, cv=GroupKFold(4))
search.fit(X, groups=X["animal"])
print(search.best_params_)

_, ax = plt.subplots(figsize=(5, 3.2), layout="constrained")
scores = search.cv_results_
ax.errorbar([1, 2, 3, 4], scores["mean_test_score"], scores["std_test_score"], fmt="ko-")
ax.set(xlabel="modes", ylabel="held-out log-likelihood per row", xticks=[1, 2, 3, 4])
plt.show()
