"""Run every experiment that is not computed yet, and draw the figures and tables."""

from . import accuracy, figures, gallery, paper, report
from .study import IS_ROOT, Study

study = Study.from_command_line(__doc__)
for experiment in (paper, accuracy, gallery):
    experiment.compute(study)
if IS_ROOT:
    figures.draw(study)
    report.write(study)
