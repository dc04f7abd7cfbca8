"""The efficacy report of a cancer trial, from a table laid out as CDISC's ADTTE."""

import docx

import survform as sf

# A row for each subject and endpoint, with CNSR = 1 if censored: here, the colon cancer trial.
colon = sf.datasets.load("colon").query("rx != 'Lev'")
adtte = colon.rename(columns={"id": "USUBJID", "rx": "TRT01P", "age": "AGE", "node4": "STRAT1"})
adtte["PARAMCD"] = colon["etype"].map({1: "TTR", 2: "OS"})
adtte["SEX"] = colon["sex"].map({0: "F", 1: "M"})
adtte["AVAL"], adtte["CNSR"] = colon["time"] / 30.4375, 1 - colon["status"]

arms = {"Obs": "Observation", "Lev+5FU": "Levamisole + 5-FU"}
by_arm, report = "Surv(AVAL, CNSR == 0) ~ TRT01P", docx.Document()
for code, endpoint in {"OS": "Overall survival", "TTR": "Time to recurrence"}.items():
    rows, primary = adtte[adtte["PARAMCD"] == code], by_arm + " + strata(STRAT1)"
    table = sf.survival_table(
        primary, rows, [12, 36, 60], labels=arms, time_unit="months", conf_type="log-log"
    )
    print(endpoint, table, sep="\n", end="\n\n")
    report.add_heading(f"{endpoint} (months)")
    table.to_docx(report)

    curves, test = sf.survfit(by_arm, rows, conf_type="log-log"), sf.survdiff(primary, rows)
    ax = curves.plot(
        labels=arms,
        pvalue=test,
        breaks=12,
        percent=True,
        table=["n_risk", "n_event"],
        xlabel="Months since randomisation",
        ylabel="Free of the event",
    )
    fit = sf.coxph(primary, rows)
    forest = sf.subgroups(fit, "TRT01P", ["SEX", "AGE >= 65", "STRAT1"]).plot()
    for name, axes in {f"{code}_curves.png": ax, f"{code}_subgroups.png": forest}.items():
        axes.figure.savefig(name, dpi=150)
        report.add_picture(name, width=docx.shared.Inches(6))
report.save("oncology_report.docx")
