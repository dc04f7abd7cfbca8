import csv
import io
import re

import pytest

import survform as sf
from tests.support import close

Y = "Surv(time, status) ~ "
NASTY = ["<script>", "50%_&$x^{", "a|b", "=1+1"]


def test_a_regression_table_has_the_numbers_of_its_fits(veteran):
    fit = sf.coxph(Y + "celltype + karno", veteran)
    table = sf.regression_table(fit, univariable=True, labels={"karno": "Karnofsky"})
    numbers = table.to_frame().set_index(["model", "term", "level"])
    alone = sf.coxph(Y + "karno", veteran).hazard_ratios()
    close(
        numbers.loc[("Univariable", "karno", ""), ["estimate", "lower", "upper", "pvalue"]], alone
    )
    close(numbers["term_pvalue"].iloc[5], fit.wald_test(terms="celltype").pvalue)
    assert re.search(r"squamous +Reference +Reference", str(table))
    assert re.search(r"Karnofsky +0.97 \(0.96, 0.98\) +<0.001", str(table))


def test_compare_warns_of_different_rows(lung):
    fits = [sf.coxph(Y + terms, lung) for terms in ("age", "age + factor(sex)", "wt.loss")]
    assert f"{fits[1].aic:.3f}" in str(sf.compare(*fits[:2], names=["a", "b"]))
    with pytest.warns(sf.SurvformWarning, match="different rows"):
        sf.compare(*fits)


@pytest.mark.parametrize("report", [sf.regression_table, lambda fit: fit.summary()])
def test_users_text_stays_text(report, veteran):
    data = veteran.assign(g=veteran.celltype.cat.rename_categories(NASTY[::-1]))
    table = report(sf.coxph(Y + "g + `=1+1`", data.rename(columns={"age": "=1+1"})))
    assert "<script>" not in table.as_html() + table.as_markdown()
    assert "&lt;script&gt;" in table.as_html() and r"a\|b" in table.as_markdown()
    assert r"50\%\_\&\$x\textasciicircum{}\{" in table.as_latex()
    cells = [cell for row in csv.reader(io.StringIO(table.as_csv())) for cell in row]
    assert "'=1+1" in cells and not any(cell.lstrip().startswith("=") for cell in cells)


def test_small_pvalues_never_print_as_zero(veteran):
    text = str(sf.coxph(Y + "karno", veteran))
    assert "e-11" in text and not re.search(r"0\.000\b", text)
