import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from loglin_spark.errors import InputError
from loglin_spark.table import terms as term_sets
from loglin_spark.table.aliasing import aliased
from loglin_spark.table.cases import Cases
from loglin_spark.table.design import design_of
from loglin_spark.table.gram import Gram, unpack
from loglin_spark.table.zeros import Zeros
from tests.truths import all_cells, closure, domain_of, one_hot


@st.composite
def models(draw):
    sizes = tuple(draw(st.lists(st.integers(2, 5), min_size=1, max_size=7)))
    subsets = st.sets(st.integers(0, len(sizes) - 1), min_size=1, max_size=4)
    return sizes, closure(draw(st.lists(subsets, max_size=6)), len(sizes))


@settings(deadline=None, derandomize=True, max_examples=40)
@given(models(), st.booleans())
def test_kernels_equal_the_one_hot_matrix(model, intercept):
    sizes, terms = model
    terms = ((),) * intercept + terms
    design, random = design_of(sizes, terms), np.random.default_rng(0)
    cells = random.integers(sizes, size=(60, len(sizes))).astype(np.uint8)
    matrix, theta, amounts = (
        one_hot(cells, sizes, terms),
        random.normal(size=design.size),
        random.normal(size=60),
    )
    np.testing.assert_allclose(design.log_rates(theta, cells), matrix @ theta, atol=1e-12)
    np.testing.assert_allclose(design.totals(cells, amounts), amounts @ matrix, atol=1e-12)
    gram = Gram(design.size)
    gram.add_cells(design, cells, amounts)
    np.testing.assert_allclose(unpack(gram.packed()), matrix.T * amounts @ matrix, atol=1e-12)


def test_more_than_255_levels():
    sizes, random = (300, 2), np.random.default_rng(0)
    design = design_of(sizes, closure([(0, 1)], 2))
    cells = random.integers(sizes, size=(500, 2)).astype(np.uint16)
    theta = random.normal(size=design.size)
    np.testing.assert_allclose(design.log_rates(theta, cells), one_hot(cells, sizes, design.terms) @ theta)


def test_a_triangle_brings_its_three_way_term():
    terms = term_sets.graphical([(0, 1), (1, 2), (0, 2), (2, 3)], (2,) * 5)
    assert terms == closure([(0, 1, 2), (2, 3)], 5)
    assert term_sets.generators(terms) == ((4,), (2, 3), (0, 1, 2))


def test_a_model_too_large_for_memory_is_refused():
    with pytest.raises(InputError, match="too large for memory"):
        term_sets.hierarchy([range(68)], (4,) * 68)


def test_a_design_travels_without_its_tables():
    design = design_of((3,) * 30, closure([(v, v + 1) for v in range(29)], 30))
    design.log_rates(np.zeros(design.size), np.zeros((1, 30), np.uint8))
    assert len(pickle.dumps(design)) < 1000


@pytest.mark.parametrize("rules", [["v0==v1"], ["v0=0 & v1=1|2", "v0=1|2 & v1=0"], ["v0==v1", "v2=0 & v3=1"]])
@pytest.mark.parametrize("generators", [[], [(0, 1)], [(0, 1, 2), (2, 3)], [(0, 2), (1, 2), (0, 1, 3)]])
def test_aliased_parameters_leave_a_basis(rules, generators):
    sizes = (3, 3, 2, 3)
    zeros, terms = Zeros.declared(domain_of(sizes), rules), closure(generators, 4)
    cells = all_cells(sizes)[~zeros.impossible(all_cells(sizes))]
    matrix = one_hot(cells, sizes, ((), *terms))
    kept = np.append(True, ~aliased(design_of(sizes, terms), zeros))
    assert kept.sum() == np.linalg.matrix_rank(matrix) == np.linalg.matrix_rank(matrix[:, kept])
    assert zeros.possible_cells == len(cells)


def test_collapsing_does_not_depend_on_order():
    random = np.random.default_rng(0)
    cases = Cases.of(random.integers(2, size=(200, 3)).astype(np.uint8), weight=random.integers(1, 3, 200))
    one, other = cases.collapsed(), cases[random.permutation(200)].collapsed()
    assert len(one) == 16 and one.count.sum() == 200
    assert len(set(one.copies(one.count)[1])) == 200
    np.testing.assert_array_equal(one.copies(one.count)[1], other.copies(other.count)[1])


def test_folds_split_counts_binomially():
    cases = Cases.of(all_cells((40, 50)), count=np.full(2000, 1000))
    first, second = cases.folds([0.2, 0.8], np.uint64(1), False)
    assert (first.count + second.count == 1000).all()
    assert first.count.mean() == pytest.approx(200, abs=1)
    assert first.count.var() == pytest.approx(160, rel=0.1)
