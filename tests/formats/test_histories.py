"""Price histories in the styles that people download, against the returns worked out by NumPy."""

import numpy as np
import pandas as pd
import pytest

from spimtorch.formats import read_problem
from spimtorch.problems import portfolio_from_history

PRICES = pd.DataFrame(
    {
        "UP": [10.0, 10.3, 10.5, 10.9, 11.2, 11.6],
        "LOW": [20.0, 20.1, 20.0, 20.1, 20.0, 20.1],
        "T": [30.0, 29.2, 28.7, 27.9, 27.3, 26.5],
    },
    pd.bdate_range("2025-03-03", periods=6, name="Date"),
)
NEW_YEAR = pd.bdate_range("2024-12-27", periods=6, name="Date")
MONTHS = pd.date_range("2024-10-01", periods=6, freq="MS", name="Date")
DAY_STYLES = ["%Y-%m-%d", "%m/%d/%Y", "%d/%m/%Y", "%d.%m.%Y", "%m/%d/%y", "%d-%b-%y", "%Y%m%d"]
DAY_STYLES += ["%b %d, %Y", "%A, %d %B %Y", "%d%b%Y", "%m/%d/%Y %I:%M %p", "%Y-%m-%d 09:30-05:00"]
SHUFFLED = [2, 5, 0, 3, 1, 4]


def worth(prices):
    """The objective of holding each asset alone."""
    returns = prices.to_numpy()[1:] / prices.to_numpy()[:-1] - 1
    return pytest.approx(dict(zip(prices, returns.mean(0) - returns.var(0, ddof=1), strict=True)))


def objectives(problem):
    alone = np.eye(problem.size, dtype=int)
    return {name: problem.objective(x) for name, x in zip(problem.names, alone, strict=True)}


@pytest.fixture
def read(tmp_path):
    def read(text, format="prices"):
        (tmp_path / "history").write_text(text)
        return read_problem(tmp_path / "history", format, assets=1)

    return read


@pytest.mark.parametrize(
    ("dates", "styles"),
    [
        (PRICES.index, [*DAY_STYLES, "%b-%d", "day %j"]),
        (NEW_YEAR, DAY_STYLES),
        (MONTHS, ["%Y-%m", "%b %Y", "%b-%y", "%m/%Y", "%Y%m", "%YM%m", "%d/%m/%Y"]),
        (pd.date_range("2025-03-03 10:00", periods=6, freq="h"), ["%m/%d/%Y %I:%M %p", "%H:%M"]),
    ],
)
def test_either_order_in_any_style(read, dates, styles):
    for style in styles:
        prices = PRICES.set_axis(dates.strftime(style).rename("Datum"))
        for rows in (prices, prices[::-1]):
            assert objectives(read(rows.to_csv())) == worth(PRICES), style
            assert objectives(portfolio_from_history(rows, 1, prices=True)) == worth(PRICES), style


def test_where_the_dates_may_stand(read):
    falling = PRICES[::-1]
    parts = pd.DataFrame(
        {"Year": MONTHS.year, "Month": MONTHS.month, **PRICES.reset_index(drop=True)}
    )
    for text in (
        PRICES.iloc[SHUFFLED].to_csv(),
        falling.reset_index().to_csv(),
        falling.reset_index()[::-1].drop(columns="Date").to_csv(),
        falling.assign(when=falling.index).to_csv(index=False),
        falling.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y"),
        parts[::-1].to_csv(index=False),
    ):
        assert objectives(read(text)) == worth(PRICES), text
    quarters = PRICES.set_axis(pd.period_range("2024Q3", periods=6, freq="Q"))[::-1]
    assert objectives(read(quarters.to_csv())) == worth(PRICES)
    for frame in (falling, PRICES.iloc[SHUFFLED], quarters, PRICES.set_axis(range(5, -1, -1))):
        assert objectives(portfolio_from_history(frame, 1, prices=True)) == worth(PRICES)


def test_the_header_of_yfinance(read):
    fields = {"Adj Close": PRICES, "Close": PRICES + 5, "Volume": PRICES * 0 + 1000}
    frame = pd.concat(fields, axis=1, names=["Price", "Ticker"])
    for quotes in (frame, frame.swaplevel(axis=1)):
        assert objectives(read(quotes[::-1].to_csv())) == worth(PRICES)
        with pytest.raises(ValueError, match="fields of a ticker"):
            portfolio_from_history(quotes, 1, prices=True)


def test_rows_with_gaps_are_left_out(read):
    prices = PRICES.assign(GONE=np.nan)
    prices.iloc[2, 1] = np.nan
    problem = read(prices[::-1].to_csv())
    assert objectives(problem) == worth(PRICES.drop(PRICES.index[2]))
    assert "line 5 and most often column 'LOW'" in " ".join(problem.notes)
    assert objectives(read(PRICES.pct_change().to_csv(), None)) == worth(PRICES)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (PRICES.iloc[[5, 5, 4, 3, 2]].to_csv(), "'2025-03-10' has 2 rows"),
        (PRICES.set_axis(NEW_YEAR).to_csv(date_format="%b %d"), "ambiguous"),
        (PRICES.set_axis(MONTHS).iloc[SHUFFLED].to_csv(date_format="%m/%m/%y"), "ambiguous"),
        (PRICES.to_csv(date_format="%d. März %Y").replace("März", "Mrz"), "is not a date"),
        (PRICES.set_axis(["Open", "Close", "Volume"], axis=1).to_csv(), "fields of a ticker"),
        (PRICES.set_axis(["A.Open", "A.Close", "B.Close"], axis=1).to_csv(), "fields of a ticker"),
        (PRICES.stack().rename("Close").to_csv(), "pivot"),
        (PRICES.T.to_csv(), "transpose"),
        (PRICES.assign(NEW=[np.nan] * 4 + [1, 2]).to_csv(), "column 'NEW'; remove"),
    ],
)
def test_what_has_no_sure_reading_is_refused(read, text, cause):
    with pytest.raises(ValueError, match=cause):
        read(text)


WHOLE = pd.DataFrame({"UP": [100, 110, 121, 133], "DOWN": [50, 49, 48, 47]})
SERIALS = [45602, 45603, 45604, 45607]
TOKYO = PRICES.set_axis(["7203", "6758", "9984"], axis=1)


def newest_first(name, times):
    return WHOLE.set_axis(pd.Index(times, name=name))[::-1]


@pytest.mark.parametrize(
    "times",
    [
        {"Date": [20250101, 20250102, 20250103, 20250106]},
        {"caldt": [202411, 202412, 202501, 202502]},
        {"Year": [2024, 2024, 2025, 2025], "Month": [12, 12, 1, 1], "Day": [30, 31, 2, 3]},
        {"Date": SERIALS},
        {"when": NEW_YEAR[:4]},
    ],
)
def test_times_among_a_frames_columns_must_become_its_index(times):
    frame = pd.DataFrame({**times, **WHOLE})[::-1]
    with pytest.raises(ValueError, match="set_index"):
        portfolio_from_history(frame, 1, prices=True)
    problem = portfolio_from_history(frame.set_index(list(times)), 1, prices=True)
    assert objectives(problem) == worth(WHOLE)


def test_serial_dates_of_a_frame_under_another_name_are_questioned():
    frame = newest_first("Datum", SERIALS)
    for rows, remedy in ((frame, "rename_axis"), (frame.reset_index(), "set_index")):
        with pytest.raises(ValueError, match=remedy):
            portfolio_from_history(rows, 1, prices=True)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        *((newest_first(x, SERIALS).to_csv(), "head it Date") for x in (None, "Fecha", "ASOF")),
        (newest_first("Obs", [1, 2, 3, 4]).to_csv(), "'Obs'.*head it Date"),
        (newest_first("Obs", [71, 72, 73, 74]).reset_index().to_csv(), "'Obs'.*head it Date"),
        (TOKYO.to_csv(index=False), "--header.*--no-header"),
        (TOKYO.rename_axis("Datum").to_csv(), "--header"),
        (WHOLE.set_axis(["7203", "AAPL"], axis=1).to_csv(index=False), "--header"),
        (PRICES.assign(c=1.5, v=9).set_axis([*"ohlcv"], axis=1).to_csv(), "fields of a ticker"),
        (PRICES.to_csv(float_format="$%.2f"), "line 2: .*currency"),
        (PRICES.to_csv(float_format="%.2f%%"), "line 2: .*fractions"),
        (PRICES.rename(columns={"UP": "DAY"}).to_csv(index=False), "'DAY'.*rename it"),
        (PRICES.rename(columns={"UP": "Index"}).to_csv(index=False), "'Index'.*rename it"),
    ],
)
def test_numbers_that_may_be_labels_are_questioned(read, text, cause):
    with pytest.raises(ValueError, match=cause):
        read(text)


def test_numbers_with_one_reading_are_not_questioned(read, tmp_path):
    for prices in (WHOLE, WHOLE[["DOWN", "UP"]]):
        assert objectives(read(prices.to_csv(index=False))) == worth(WHOLE)
        assert objectives(portfolio_from_history(prices, 1, prices=True)) == worth(WHOLE)
    bare = WHOLE.set_axis(["1", "2"], axis=1)
    assert objectives(read(bare.to_csv(index=False, header=False))) == worth(bare)
    assert objectives(read(newest_first("Date", SERIALS).to_csv())) == worth(WHOLE)
    for name in ("Date", None):
        assert objectives(read(TOKYO.rename_axis(name)[::-1].to_csv())) == worth(TOKYO)
    TOKYO.to_csv(tmp_path / "tokyo", index=False)
    problem = read_problem(tmp_path / "tokyo", "prices", assets=1, header=True)
    assert objectives(problem) == worth(TOKYO)
