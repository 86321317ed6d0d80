"""Opening a compensated file as the jobs do."""

from nwbcomp.pipeline.compensated_file import open_compensated
from nwbcomp.pipeline.discover import Sources
from nwbcomp.pipeline.excluding import name_cells
from nwbcomp.pipeline.plan import plan_tasks
from nwbcomp.pipeline.request import Request


def open_run(path, *exclusions):
    (task,) = name_cells(plan_tasks(Sources.single(path), Request.of()), exclusions)
    return open_compensated(task)
