import hepcount as hc


def test_a_fitter_prints_the_model_as_it_was_understood():
    background = {"top": hc.Sample([2, 3], hc.Norm("lumi", 1.1), hc.Free("k")), "fakes": hc.Gamma(mean=[1, 0.5], std=1)}
    channel = hc.Channel("ee", [4, 5], signal={"H": [1, 1]}, background=background)
    table = hc.Fitter(channel, covariance=[[1, 0], [0, 0]])._table()
    assert table.title == "Model of 1 channel, 2 bins, 9 events, 6 parameters"
    assert [row[2:] for row in table.rows] == [("data", "9"), ("H (signal)", "2"), ("top", "5"), ("fakes", "1.5")]
    assert table.notes[:4] == [
        "Free: mu, k.",
        "Normal constraint: lumi.",
        "Poisson constraint: fakes[ee, 0], fakes[ee, 1].",
        "Correlated normal constraint: background_shift[ee, 0].",
    ]


def test_many_parameters_are_counted():
    channel = hc.Channel("c", [1] * 50, signal=[1] * 50, background={"fakes": hc.Gamma(mean=[1] * 50, std=1)})
    assert "Poisson constraint: fakes (50 parameters)." in repr(hc.Fitter(channel))
