"""`mbcontrol solve`, which keeps what it has found whatever stops it."""

import argparse
import os
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import Error, InputError, NotConverged, OtherProblem
from .console import BAD_INPUT, INFEASIBLE, NOT_CONVERGED, complain, say, unless_signalled, world
from .memory import abandon, shortage_behind, shortage_message

if TYPE_CHECKING:
    from ..cases.job import Job
    from ..output.output_folder import OutputFolder
    from ..result import Result

_TOO_EARLY = "interrupted before the solve began. To resume, run the same command again"
_QUICK = 3.0  # seconds that an estimate may always take
_RESUME = "To resume, run the same command with --resume"


def solve_case(flags: argparse.Namespace) -> int:
    """Solve a case file, and write the results for ParaView."""
    from ..basics import activity
    from ..basics.parallel import on_root
    from ..cases.job import Job
    from ..output.output_folder import OutputFolder
    from ..output.refinements import file_beside

    comm, checkpoint = world(), flags.out / "checkpoint"
    folder = OutputFolder(flags.out, comm=comm, progress=not flags.quiet)
    with folder, ExitStack() as resources:
        files = checkpoint, file_beside(checkpoint)
        if flags.resume and not on_root(
            comm, lambda: any(map(Path.exists, files)), f"cannot read {checkpoint}"
        ):
            raise InputError(f"there is no {checkpoint} to resume from. Leave out --resume")
        try:
            folder.stop_if_signalled()
            job = unless_signalled(lambda: Job.read(flags.case, comm))
            resources.enter_context(job.model)
            rounded = job.case.rounding is not None
            folder.check(job.model, rounded=rounded, plot=flags.plot, **job.case.output)
            activity.begin("solving", job.model)
            start = flags.start or job.case.start
            if start is None and not flags.resume:
                start = job.coarse_start(folder.stop_if_signalled)
            folder.stop_if_signalled()
            options = {"checkpoint": checkpoint, "resume": flags.resume, "verbose": not flags.quiet}
            try:
                result = (job.solve if job.case.adapt is None else job.adapt)(
                    start=start, **options
                )
                resources.enter_context(result.problem.model)
            except OtherProblem:  # unless it belongs to the mesh with the round-off of release 0.1
                if job.case.adapt is not None:
                    raise
                job = Job.read(flags.case, comm, careful=False)
                resources.enter_context(job.model)
                result = job.solve(**options)
        except KeyboardInterrupt:
            is_kept = os.path.exists(files[1])
            raise KeyboardInterrupt(f"interrupted. {_RESUME}" if is_kept else _TOO_EARLY) from None
        except NotConverged as error:
            if error.result is None:
                raise
            return _stopped(error.result, str(error), flags, job)
        return _finish(result, flags, job, folder)


def checkpoint_advice(out: Path) -> str:
    """For a run that memory has cut short."""
    checkpoint = out / "checkpoint"
    return f"{checkpoint} is kept. {_RESUME}" if os.path.exists(checkpoint) else ""


def _finish(
    relaxed: "Result", flags: argparse.Namespace, job: "Job", folder: "OutputFolder"
) -> int:
    """Round and write. Whatever stops the rounding, the solve is kept."""
    result = relaxed
    try:
        note = _estimated(relaxed, flags.estimate)
    except KeyboardInterrupt:
        where = f"The result is in {_write(relaxed, flags, job)}"
        raise KeyboardInterrupt(f"interrupted before the estimate. {where}. {_RESUME}") from None
    if job.case.rounding is not None:
        try:
            folder.stop_if_signalled()
            with warnings.catch_warnings():  # the command's own message follows
                warnings.filterwarnings("ignore", "rounding has found no")
                result = relaxed.round(**job.case.rounding)
        except KeyboardInterrupt:
            where = f"The relaxed result is in {_write(relaxed, flags, job)}"
            raise KeyboardInterrupt(
                f"interrupted before the rounding. {where}. {_RESUME}"
            ) from None
        except Exception as error:
            if (shortage := shortage_behind(error)) is not None:
                abandon(shortage)
                where = f"The relaxed result is in {_write(relaxed, flags, job)}"
                complain(f"error: rounding: {shortage_message(shortage)}. {where}")
                return BAD_INPUT
            if not isinstance(error, Error):
                raise
            where = f"The relaxed result is in {_write(relaxed, flags, job)}"
            complain(f"error: rounding: {error}\n{where}")
            return BAD_INPUT if isinstance(error, InputError) else NOT_CONVERGED
    if result.status == "infeasible":
        from ..rounding import infeasible_message

        return _stopped(result, infeasible_message(result), flags, job)
    where = f"The results are in {_write(result, flags, job)}"
    if not flags.quiet:
        say("\n".join([str(result), *note]))
    try:
        folder.stop_if_signalled()
    except KeyboardInterrupt:
        raise KeyboardInterrupt(f"interrupted after the solve. {where}") from None
    if not flags.quiet:
        say(where)
    return 0


def _estimated(result: "Result", wanted: bool | None) -> list[str]:
    """Estimate its error; by default only if that is quick. Returns the reason if it does not."""
    from ..estimating import expected_seconds

    if result.estimates or wanted is False:
        return []
    try:
        if not wanted and expected_seconds(result) > max(sum(result.seconds.values()), _QUICK):
            return ["An estimate of the mesh's error would take longer than the solve: --estimate"]
        result.estimate()
    except Exception as error:  # a missing estimate must not cost the result
        if (shortage := shortage_behind(error)) is not None:
            abandon(shortage)
        elif not isinstance(error, Error):
            raise
        why = str(error) if shortage is None else shortage_message(shortage)
        if not wanted:
            return [f"Note: {why}."]
        complain(f"warning: {why}")
    return []


def _stopped(result: "Result", why: str, flags: argparse.Namespace, job: "Job") -> int:
    from ..output.closing import constraint_lines

    if result.status == "interrupted" and not result.history and job.case.adapt is None:
        raise KeyboardInterrupt(_TOO_EARLY)  # there is nothing worth writing
    is_infeasible = result.status == "infeasible"
    which = "result with the least violation" if is_infeasible else "last good result"
    where = f"The {which} is in {_write(result, flags, job)}"
    if result.status == "interrupted":
        raise KeyboardInterrupt(f"interrupted. {where}. {_RESUME}")
    title = "infeasible" if is_infeasible else "not converged"
    complain("\n".join([f"{title}: {why}", *constraint_lines(result), where]))
    return INFEASIBLE if is_infeasible else NOT_CONVERGED


def _write(result: "Result", flags: argparse.Namespace, job: "Job") -> Path:
    try:
        extra = {"inputs": job.inputs}
        return result.write(flags.out, plot=flags.plot, extra=extra, **job.case.output)
    except InputError as error:
        if not result.history:
            raise
        raise InputError(f"{error}\nThe solve is kept in its checkpoint. {_RESUME}") from None
