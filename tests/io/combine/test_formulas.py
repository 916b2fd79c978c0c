"""Formulas in ROOT's syntax, against Python's arithmetic."""

import math

import pytest
from cards import COUNTING, expected

import hepcount as hc

ARGUMENTS = "u extArg 2\nv.1 extArg 3\n"


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("(@0*@1/@0)", 3),
        ("x[1]-u", 1),
        ("10-@0^2", 6),
        ("10+-@0^@1", 2),
        ("@0^-1*1e+1", 5),
        ("@0**@1", 8),
        ("pow(@0+1,pow(@1,2)-7)", 9),
        ("TMath::Power(@0,@1)*TMath::Exp(-@0)", 8 * math.exp(-2)),
        ("TMath::Sqrt(@0)+TMath::Log(@1)+std::log10(@1)", math.sqrt(2) + math.log(3) + math.log10(3)),
        ("TMath::Abs(@0-@1)+fabs(-@0)+TMath::Sq(@1)", 12),
        ("TMath::Max(@0,@1)*10+min(@0,@1)", 32),
        ("TMath::Pi()*cos(@0)^2+tan(pi/@1)", math.pi * math.cos(2) ** 2 + math.sqrt(3)),
        ("( @0 + 1. ) * pow(@1, 2)", 27),
        ("1./2", 0.5),
    ],
)
def test_values(load_text, formula, value):
    fitter = load_text(COUNTING + f"f rateParam b top {formula} u,v.1\n" + ARGUMENTS)
    assert expected(fitter)[1] == pytest.approx(10 + 20 * value)


def test_arguments_are_parameters_or_formulas_on_any_line(load_text):
    lines = """\
f rateParam a top @0*@1*@2 g,r,MH
g rateParam a qcd @0+@1+@2 k,mu,p
k rateParam b top 2
mu lnN - - - - 1.5
p param 1 0.1
"""
    fitter = load_text(COUNTING + lines, mass=10)
    g = 3 + 0.5 + 1.25
    assert expected(fitter, mu=2, k=3, mu_=0.5, p=1.25) == pytest.approx(
        [4 + 4 * g * 2 * 10 + 5 * g, 60 + 10 * 1.5**0.5]
    )


def test_a_long_chain_of_formulas(load_text):
    chain = "".join(f"f{i} rateParam b sig @0 f{i + 1}\n" for i in range(1500))
    with pytest.warns(hc.HepcountWarning, match="scales nothing"):
        assert expected(load_text(COUNTING + "f rateParam b top @0 f0\n" + chain + "f1500 extArg 2"))[1] == 50


def test_a_quotient_of_whole_numbers_is_a_departure(load_text):
    with pytest.warns(hc.HepcountWarning, match=r"line 10 .*write 1\./2"):
        fitter = load_text(COUNTING + "f rateParam b top @0^(1/2) u\n" + ARGUMENTS)
    assert expected(fitter)[1] == pytest.approx(10 + 20 * math.sqrt(2))
    assert [warning.code for warning in fitter.model.warnings] == ["whole-quotient"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("@0*@1 u", "uses @1, but its arguments end at @0"),
        ("@0*w u", "'w' is no argument"),
        ("(@0>1)?1:2 u", "'>' is not supported"),
        ("TMath::Erf(@0) u", "function 'Erf' is not supported"),
        ("pow(@0) u", "takes 2 arguments, not 1"),
        ("(@0*2 u", "never closed"),
        ("@0*2) u", "closes no"),
        ("2@0 u", "expected an operator"),
        ("() u", "a formula"),
        ("@0 f", "depends on itself"),
        ("@0 MH", "give the mass"),
        ("1./(@0-2) u", "is inf at the starting values"),
        ("__import__('os') u", "not supported"),
        ("TMath::Max(" * 30 + "@0" + ",1)" * 30 + " u", "more than 10000 numbers"),
    ],
)
def test_refused_formulas(load_text, formula, message):
    with pytest.raises(hc.InputError, match=f"line 10: .*{message}"):
        load_text(COUNTING + f"f rateParam b top {formula}\n" + ARGUMENTS)
