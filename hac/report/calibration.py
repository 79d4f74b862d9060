"""The result folder of a calibration."""

from pathlib import Path

from hac.calibration.result import Calibration, sentences
from hac.files import to_json, write_folder
from hac.report.life import innovation_section
from hac.report.page import Section, page
from hac.scenarios.loading import dumps

FILES = ("summary.json", "scenario.toml", "report.html")


def save_calibration(found: Calibration, folder: Path) -> None:
    rows = [(name, *row) for name, row in zip(found.values, found.correlation.round(4).tolist(), strict=True)]
    sections = [
        Section("Correlation of the errors", table=[("", *found.values), *rows] if len(rows) > 1 else ()),
        innovation_section(found.innovations),
        Section("Scenario", "With the calibrated values.", listing=dumps(found.scenario)),
    ]
    report = page("Calibration", sentences(found), sections, cautions=found.warnings)
    write_folder(
        folder, dict(zip(FILES, (to_json(found.summary()), dumps(found.scenario), report), strict=True))
    )
