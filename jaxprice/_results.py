import equinox as eqx


class RESULTS(eqx.Enumeration):
    """How a computation ended. `RESULTS[result]` is the message."""

    successful = ""
    invalid_parameter = (
        "A parameter is out of its range. Call again with `throw=True` to learn which."
    )
    unbounded = (
        "The reward is unbounded, so no policy is best. Bound the control, raise the discount "
        "rate or set a shorter horizon."
    )
    not_converged = (
        "The solver did not reach its tolerance. Give it more nodes or steps, loosen the "
        "tolerance, or try another solver. With `throw=False`, a grid solver's `stats` say how "
        "large the error is and where it comes from."
    )
    nonfinite = (
        "The computation met NaN or infinity. Check that the problem's functions are finite "
        "wherever the state can go. `state_bounds` are no wall: if the state must stay in a range, "
        "such as above 0, give the problem `state_limits`. Rescale very large numbers."
    )
    needs_float64 = (
        "Float32 is too coarse for this problem. Use float64: call "
        '`jax.config.update("jax_enable_x64", True)` at the start of the program.'
    )
    infeasible = (
        "No choice meets all the constraints. Widen the bounds or raise the capacities. In a "
        "control problem, some control must be allowed at every state that can be reached, and "
        "must keep the state within `state_limits`."
    )
    not_affine_quadratic = (
        "The problem is not affine-quadratic: that needs an affine drift and covariance, a "
        "quadratic reward, and control bounds that do not bind. Use `Collocation` or "
        "`FiniteDifference`."
    )
    no_steady_state = (
        "There is no steady state: under this policy the state drifts away for ever. Simulate "
        "over a finite horizon instead."
    )
    steady_band = (
        "The steady state is a band, not a point: the state rests wherever it enters the band. "
        "Give the problem some volatility, or simulate from the start that interests you."
    )
    steady_cycle = (
        "The state settles into a cycle, not a point. Simulate from the start that interests you."
    )
    state_leaves_region = (
        "The state leaves the region where the problem is defined. Widen that region, or bound "
        "the control so that the state stays inside."
    )
    diverged = "Training diverged. Lower the learning rate, or rescale the state and the reward."
    invalid_data = "The data cannot be used. Call again with `throw=True` to learn why."
    impossible_data = (
        "The data are impossible under these parameters, as sales are where demand is at or below "
        "0. Change the parameters, or the noise."
    )
    unidentified = (
        "The data cannot identify some parameters, which `fit.unidentified` names. Fix their "
        "values, or add data in which they matter."
    )
    limit_binds = (
        "The policy pushes the state beyond its `state_limits`, and so spends what is not there. "
        "Use `FiniteDifference`, `DynamicProgramming` or a learned solver, whose policies honour a "
        "limit that binds if any control can, or give the problem `feasible_controls` that do."
    )
    several_attractors = (
        "The state has several resting places, and where it ends depends on where it starts. With "
        "`throw=False`, `attractors` lists them and `thresholds` divides them."
    )
