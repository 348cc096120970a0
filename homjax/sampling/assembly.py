"""The `Result` of a job, from its run and its draws."""

from homjax.adaptation.state import ChainState
from homjax.dynamics.mass import Dense
from homjax.sampling import tallies
from homjax.sampling.job import Job
from homjax.sampling.layout import by_chain
from homjax.sampling.loop import Output
from homjax.sampling.result import Result
from homjax.sampling.run import Run, ending

_MAY_BE_GAINED = "joint", "anchor", "anchor_weights"


def assemble(job: Job, run: Run, output: Output) -> Result:
    """The `output` has axes (chain, draw)."""
    state, health, num_gradients = ending(job.sampler, run, job.num_chains)
    stats = tallies.by_name(output.statistics, job.sampler.move)
    if stats["lp"].shape[1] == 1:
        health = health._replace(lp_before=by_chain(run.ensembles.lp_before, job.num_chains))
    if job.state is not None:
        # A direct call is no body of a loop, so there a state may gain these.
        gained = {} if job.traced else {name: getattr(state, name) for name in _MAY_BE_GAINED}
        state = _in_form_of(job.state, state)._replace(**gained)
    kept = job.target.keep is not None
    return Result(output.kept, stats, num_gradients, state, health, job.settings.space, kept)


def _in_form_of(old: ChainState, new: ChainState) -> ChainState:
    """Without the fields that the old state lacked, so that a loop can carry either."""
    if (
        isinstance(old.mass, Dense)
        and isinstance(new.mass, Dense)
        and old.mass.inverse_root is None
    ):
        new = new._replace(mass=new.mass._replace(inverse_root=None))
    if old.replicas and new.replicas:
        states = _in_form_of(old.replicas.states, new.replicas.states)
        new = new._replace(replicas=new.replicas._replace(states=states))
    return ChainState._make(None if was is None else now for was, now in zip(old, new, strict=True))
