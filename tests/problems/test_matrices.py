"""Matrices, starts and sets in the forms that people hand them over."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse

import rare_is
from rare_is import MDP, ChainProblem, DoobSolver, KLActorCritic, PolicyIterationSolver

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

P = np.array([[0.9, 0.09, 0.01], [0.3, 0.6, 0.1], [0, 0, 1]])
NAMES = ["up", "worn", "down"]
FRAME = pd.DataFrame(P, NAMES, NAMES)
SORTED = FRAME.sort_index(axis=1)
NUMBERED = pd.DataFrame(P, [1, 2, 3], [1, 2, 3])
#: The chance to be down within three steps, from up and from worn.
UP, WORN = 0.04987, np.linalg.matrix_power(P, 3)[1, 2]


def value(matrix, **fields):
    fields = {"x0": 0, "target": [2], "horizon": 3} | fields
    return DoobSolver().fit(ChainProblem.from_matrix(matrix, **fields)).value_


def through_csv(frame, **options):
    return pd.read_csv(io.StringIO(frame.to_csv()), **options)


@pytest.mark.parametrize(
    "matrix",
    [
        SORTED,
        SORTED.sort_index(),
        SORTED.astype("Float64"),
        SORTED.astype(str),
        SORTED.rename(columns=" {}".format),
        SORTED.rename(columns=str.upper),
        through_csv(SORTED),
        through_csv(SORTED, index_col=0),
        SORTED.assign(**{"Unnamed: 4": np.nan}),
        pd.DataFrame(P, columns=NAMES),
        pd.DataFrame(P, index=NAMES),
        SORTED.drop(index="down"),
        SORTED.mul([1, 1, np.nan], axis=0),
        SORTED.to_dict("index"),
        SORTED.stack(),
        {pair: p for pair, p in SORTED.stack().items() if p},
    ],
)
def test_labels_name_the_states(matrix):
    assert value(matrix, x0="up", target="down") == pytest.approx(UP)


@pytest.mark.parametrize(
    "labels",
    [
        [0.5, 1.5, 2.5],
        ["1", "01", "001"],
        ["Aa", "aA", "aa"],
        [(0, 0), (0, 1), (1, 1)],
        [10, 20, 30],
    ],
)
def test_labels_of_any_type(labels):
    frame = pd.DataFrame(P, pd.Index(labels), pd.Index(labels)).iloc[:, ::-1]
    assert value(frame, x0=labels[0], target=[labels[2]]) == pytest.approx(UP)


def test_positions_follow_the_rows():
    assert value(SORTED) == value(pd.DataFrame(P)[[2, 0, 1]]) == pytest.approx(UP)
    assert value(through_csv(pd.DataFrame(P)[[2, 0, 1]])) == pytest.approx(UP)


@pytest.mark.parametrize("frame", [NUMBERED, through_csv(NUMBERED[[3, 1, 2]], index_col=0)])
def test_integers_stay_positions_and_the_warning_leads_to_labels(frame):
    with pytest.warns(UserWarning, match="read as a position.*labels, write them as strings"):
        assert value(frame, x0=1, target=[2]) == pytest.approx(WORN)
    assert value(frame, x0="1", target=["3"]) == value(frame, x0=1, target=3) == pytest.approx(UP)
    assert ChainProblem.from_matrix(frame, x0="2", horizon=2).replace(horizon=3).x0 == [1]


def test_counted_transitions_whose_axes_hold_different_states():
    counts = pd.crosstab(pd.Series([0, 0, 1, 1]), pd.Series([1, 2, 1, 2]), normalize="index")
    assert value(counts) == pytest.approx(7 / 8)


def test_axes_without_a_common_label_are_paired_by_position():
    with pytest.warns(UserWarning, match="paired by position") as caught:
        assert value(FRAME.add_prefix("to "), target="down") == pytest.approx(UP)
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="target has none of the labels"):
        assert value(FRAME, target=pd.Series([False, False, True], [1, 2, 3])) == pytest.approx(UP)


@pytest.mark.parametrize(
    "x0",
    [
        [0.75, 0.25, 0],
        np.array([[0.75, 0.25, 0]]),
        torch.tensor([0.75, 0.25, 0]),
        sparse.csr_array([[0.75, 0.25, 0]]),
        {"worn": 0.25, "up": 0.75},
        pd.Series({"down": 0, "worn": 0.25, "up": 0.75}),
        pd.Series(["worn", "up", "up", "up"]).value_counts(normalize=True),
        pd.Series(["worn", "up", "up", "up"]),
        [0, 0, 1, 0],
    ],
)
def test_distributions(x0):
    assert value(SORTED, x0=x0) == pytest.approx(0.75 * UP + 0.25 * WORN)


def test_one_start_as_a_vector():
    for x0 in (np.eye(3)[1], [False, True, False], {1: 1}, pd.Series([1.0, 0, 0], [1, 2, 0])):
        assert value(P, x0=x0) == pytest.approx(WORN)
    with pytest.warns(UserWarning, match="3 starts.*give floats"):
        assert value(P, x0=[0, 1, 0]) == pytest.approx((2 * UP + WORN) / 3)


@pytest.mark.parametrize(
    "target",
    [
        [False, False, True],
        [0, 0, 1],
        np.eye(3)[2],
        torch.tensor([False, False, True]),
        pd.Series({"down": True, "up": False, "worn": False}),
        pd.Series({"down": 1, "up": 0, "worn": 0}),
        {"down": True},
        {"down"},
        FRAME.index[2:],
    ],
)
def test_masks(target):
    assert value(SORTED, target=target) == pytest.approx(UP)


@pytest.mark.parametrize(
    "model", [DoobSolver(random_state=0), KLActorCritic(random_state=0)], ids=type
)
def test_starts_too_rare_to_be_drawn_still_count(model):
    n, odds = 30, 4.0
    chain = 0.2 * np.eye(n + 1, k=1) + 0.8 * np.eye(n + 1, k=-1)
    chain[[0, n]] = 0
    start = np.r_[0, odds ** -np.arange(1.0, n), 0]
    start /= start.sum()
    exact = start @ (odds ** np.arange(n + 1) - 1) / (odds**n - 1)
    problem = ChainProblem.from_matrix(chain, x0=start, target=n, avoid=0)
    result = model.fit(problem.replace(max_steps=10**5)).estimate(20_000)
    assert abs(result.value - exact) < 4 * result.stderr < 0.01 * exact


def test_plain_sampling_follows_the_distribution():
    problem = ChainProblem.from_matrix(P, x0=[0.1, 0.9, 0], target=2, horizon=3)
    result = rare_is.MonteCarloEstimator(random_state=0).fit(problem).estimate(50_000)
    assert abs(result.value - 0.1 * UP - 0.9 * WORN) < 4 * result.stderr


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("spelling", ["{:.3f}", "{:.3g}"])
def test_rounded_rows_are_rescaled_and_their_transpose_is_recognised(seed, spelling):
    exact = np.random.default_rng(seed).dirichlet(np.ones(8), 8)
    rounded = np.vectorize(lambda p: float(spelling.format(p)))(exact)
    with pytest.warns(UserWarning, match="rounded.*rescaled"):
        assert value(rounded) == pytest.approx(value(rounded / rounded.sum(1, keepdims=True)))
    with pytest.raises(ValueError, match="pass its transpose") as caught:
        value(rounded.T)
    assert "ivide" not in str(caught.value)


def test_a_row_that_sums_to_1_001():
    rounded = P + np.diag([0.001, 0, 0])
    with pytest.warns(UserWarning, match="Row 0 of P sums to 1.001"):
        assert value(rounded) == pytest.approx(UP, rel=2e-3)


def test_the_transpose_of_rare_moves_is_noticed():
    rare = np.eye(3) + 1e-8 * np.array([[-1, 1, 0], [5, -7, 2], [0, 3, -3]])
    with pytest.warns(UserWarning, match="pass its transpose"):
        value(rare.T)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array, sparse.dok_array, sparse.lil_matrix])
def test_a_row_of_zeros_is_fine_only_where_paths_stop(form):
    matrix = form(P * [[1], [1], [0]])
    assert value(matrix) == pytest.approx(UP)
    with pytest.raises(ValueError, match=r"Row 2 of P sums to 0.*1 on the diagonal"):
        ChainProblem.from_matrix(matrix, x0=0, target=2).replace(target=1)


COUNTS = FRAME * 100
TOTALS = COUNTS.assign(All=100.0)


@pytest.mark.parametrize(
    ("matrix", "fields", "message"),
    [
        (SORTED.T, {}, "pass its transpose"),
        ((P * [[1], [1], [0]]).T, {}, "pass its transpose"),
        (COUNTS, {}, "Row 'up' of P sums to 100.*divide each row"),
        (COUNTS.T, {}, "columns sum to 100: pass its transpose"),
        (TOTALS, {}, "'All', holds totals"),
        (pd.concat([FRAME, FRAME.sum().to_frame("Total").T]), {}, "'Total', holds totals"),
        (FRAME.rename(index={"up": "upp"}).iloc[:, ::-1], {}, "spell it differently"),
        (P - np.diag(P.diagonal()), {}, "add it to the diagonal"),
        (FRAME.replace(0.01, np.nan), {}, "Row 'up' of P holds NaN.*blank"),
        (FRAME.replace(0.01, "0,01"), {}, "'0,01' in row 'up', column 'down'.*decimal"),
        (FRAME.set_axis(["up", "up", "down"]), {}, "label 'up' twice"),
        (FRAME, {"target": "dawn"}, r"'dawn', which is none of \['up', 'worn', 'down'\]"),
        (FRAME, {"avoid": "down"}, "State 'down' is in both"),
        (FRAME, {"x0": [0.5, 0.25, 0.25]}, "x0='down' is already in"),
        (P, {"x0": "up"}, "unlabelled"),
        (P, {"x0": [0.5, 0.25, 0]}, "sums to 0.75"),
        (P, {"x0": [0.5, 0.5]}, "each of the 3 states"),
        (P, {"target": [False, True]}, "each of the 3 states"),
        (P, {"target": [0, 0.5, 0.5]}, "must hold True or False"),
        (P, {"log_weight": [0, 1, 2]}, "on entering"),
    ],
)
def test_messages_name_the_cause(matrix, fields, message):
    with pytest.raises(ValueError, match=message):
        value(matrix, **fields)


def test_weights_are_aligned():
    weights = pd.DataFrame(0.0, NAMES, NAMES)
    weights.loc["up", "worn"] = -1
    exact = np.linalg.matrix_power(P * np.exp(weights.to_numpy()), 3)[0, 2]
    for given in (weights.iloc[::-1, [1, 0, 2]], {("up", "worn"): -1}):
        assert value(SORTED, log_weight=given) == pytest.approx(exact)
    with pytest.warns(UserWarning, match="log_weight has no labels"):
        assert value(SORTED, log_weight=weights.to_numpy()) == pytest.approx(exact)


def test_labels_outlive_replace_pickle_and_the_control_file(tmp_path):
    problem = ChainProblem.from_matrix(SORTED, x0="up", target="down", horizon=3)
    problem = pickle.loads(pickle.dumps(problem.replace(P=SORTED.sort_index())))
    model = DoobSolver().fit(problem.replace(x0="worn"))
    assert problem.labels == NAMES
    assert model.value_ == pytest.approx(WORN)
    assert np.exp(-model.predict_value(["worn", "up"])) == pytest.approx([WORN, UP])
    model.control_.save(tmp_path / "control")
    assert (rare_is.load_control(tmp_path / "control").predict("worn") == model.predict([1])).all()


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("approximation", ["linear", "network"])
def test_features_are_aligned(approximation):
    problem = ChainProblem.from_matrix(SORTED, x0="up", target="down", horizon=3)
    options = {"approximation": approximation, "max_iter": 1, "batch_size": 64, "random_state": 0}
    plain = KLActorCritic(features=[0, 1, 5], **options).fit(problem)
    named = KLActorCritic(features=pd.Series([5, 1, 0], NAMES[::-1]), **options).fit(problem)
    assert (named.predict(["worn"]) == plain.predict([1])).all()
    assert named.predict_value("worn") == plain.predict_value([1])


def test_an_mdp_aligns_its_matrices_and_costs():
    repair = pd.DataFrame([[1.0, 0, 0]] * 3, NAMES, NAMES)
    costs = pd.DataFrame({"run": [0, 1, 9], "repair": [3, 3, 4]}, NAMES)
    plain = MDP([P, repair.to_numpy()], costs.to_numpy())
    for given in (costs.iloc[::-1, ::-1], costs.T, costs.to_dict(), costs.to_dict("index")):
        mdp = MDP({"run": SORTED, "repair": repair.iloc[::-1, [1, 0, 2]]}, given)
        assert (mdp.transitions == plain.transitions).all() and (mdp.costs == plain.costs).all()
    assert PolicyIterationSolver().fit(mdp).predict(["down", "up"]).argmax(1).tolist() == [1, 0]
    rare_is.PolicyOnlyLearner(recurrent_state="up", max_iter=1, random_state=0).fit(mdp)
    with pytest.raises(ValueError, match="swap its first two axes"):
        MDP(plain.transitions.swapaxes(0, 1), costs)
    with pytest.raises(ValueError, match=r"transitions\[0\].*pass its transpose"):
        MDP([SORTED.T, repair], costs)
    with pytest.raises(ValueError, match="must have the states of"):
        MDP([FRAME, NUMBERED], costs)
