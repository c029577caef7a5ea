"""Give a job many finished scenes, as copies of one real outcome, instead of spending hours on them."""

from dataclasses import replace

from rs_covgmm.batch.job import read_job
from rs_covgmm.batch.log import QuietLog
from rs_covgmm.batch.run import open_run
from rs_covgmm.batch.state import open_state


def first_outcome(out):
    with open_state(out, may_write=False) as state:
        return next(state.built())


def record_as_done(path, outcome, copy):
    """Only the index is filled. ``copy`` gives an output another name, and returns its stamp."""
    (model, row), job = outcome, read_job(path)
    with open_run(job, False, QuietLog(), False, may_write=True) as run:
        run.start(survey := run.survey())
        for planned, _ in run.plan(survey, None):
            own = planned.row(job.out)
            names = {name: own.outputs + name.removeprefix(row.outputs) for name in model.files}
            files = {new: model.files[name]._replace(stamp=copy(name, new)) for name, new in names.items()}
            facts = {key: getattr(own, key) for key in ("scene", "target", "references", "contents", "outputs")}
            facts |= {key: names.get(getattr(row, key)) for key in ("result", "report", "picture")}
            named = {"name": planned.step.name, "key": planned.step.key, "out": str(job.out)}
            run.state.ledger.index(replace(model, files=files, row=replace(row, **facts).stored, **named))
