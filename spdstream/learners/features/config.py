"""The constants that shape a fit and its rules, and a switch for each addition to the core method.

It is private, and is not stored with a fit. `make ablations` measures a change to it. The units of the embedding and of
the action codes are not here, because stored weights rest on them.
"""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class FitConfig:
    # The additions. Each is described where it is read.
    hazard: bool = True
    innovations: bool = True
    variance_scaling: bool = True
    curves: bool = True
    moved_floor: bool = True
    ridge_retries: bool = True
    steadying: bool = True
    occupancy_caution: bool = True
    low_caution: bool = True
    edge_caution: bool = True
    narrow_edges: bool = True
    dagger: bool = True
    fence: bool = True
    boosting: bool = True
    thinning: bool = True
    carry_over: bool = True
    hysteresis: bool = True
    memory: bool = True

    # The embedding
    most_levels: int = 64  # of a category
    most_indicators: int = 600  # over all categories
    level_rows: int = 10  # for a value to get an indicator of its own

    # The propensity
    propensity_rows: int = 200  # with fewer, it is each action's share
    propensity_cells: int = 600_000  # rows times actions
    propensity_trees: int = 120
    propensity_leaves: int = 16
    propensity_rate: float = 0.3
    taught_share: float = 0.85  # the trees stop growing by the rest
    least_propensity: float = 0.003  # for an action to be chosen
    largest_weight: float = 20  # of a row whose own probability was logged
    least_random_actions: int = 10  # for a log to hold evidence
    least_certain_rows: int = 10_000  # that thinning keeps

    # The rounds
    least_rows: int = 50
    rounds: int = 4
    early_rows: int = 12_500  # of every round but the last two
    middle_rows: int = 25_000  # of the last but one, or a share of a longer log
    middle_share: float = 0.2
    iterations: int = 10
    warm_iterations: int = 5  # of a round on `warm_rows` or more, which starts near its answer
    warm_rows: int = 30_000
    pace: float = 0.35  # of the way to the new regrets
    occupancy_pace: float = 0.25
    first_growth: float = 3.0  # times the errors of a constant value
    steady: float = 1.05  # times the last round's errors
    steady_denoised: float = 1.2  # what innovations leave of the errors swings more
    heavier_ridges: tuple[float, ...] = (30, 1000)
    near_best: float = 0.5  # standard deviations of δ, at which a row's emphasis halves
    least_emphasis: float = 0.1
    ringing_rows: float = 150  # with this many rows further out, half of an unusual gain is believed
    believed_gains: float = 2.0  # usual gains
    draws: int = 24  # from each posterior

    # The bases. Their sizes are those at 10,000 rows, and grow as the fourth root of the rows.
    value_points: int = 300
    effect_functions: int = 120
    least_slopes: int = 20
    most_effects: int = 600  # functions times action codes
    largest_size: float = 1.13  # times those
    most_cells: int = 50_000_000  # rows times inducing points
    length_scale: float = 2.0  # in spreads of the states
    even_coordinates: int = 24  # with more, even the first round picks some
    most_directions: int = 40
    fading_share: float = 0.05  # of the strongest coordinate, at which one has half faded out
    moved_share: float = 0.05  # of a change's variance, for the action to count as moving the field
    moved_in_value: float = 0.2  # a moved coordinate's least weight; with more, the slope along it fits noise
    moved_in_effect: float = 0.5
    most_curves: int = 6
    curve_points: int = 12
    curve_length_scale: float = 0.75  # of the other kernels'
    curved_share: float = 0.1  # a coordinate's least weight in the value, beside the largest

    # The two regressions
    value_prior_count: float = 0.3  # how many weights' worth of evidence the common prior has in a group's own
    effect_prior_count: float = 1.0
    effect_prior_passes: int = 5
    block_evidence: float = 2.0  # twice the log Bayes factor, for parts to interact or to vary with the state
    interaction_scales: tuple[float, ...] = (0.1, 2.0, 6.0)  # at 6 they are as large as the parts' own effects
    state_scales: tuple[float, ...] = (0.1, 1.0)
    spread_rows: int = 16_000  # that δ's variance is learned from
    scaling_rows: int = 25_000  # that decide whether ψ is scaled

    # The lower bound
    base_caution: float = 0.08  # in variances of an advantage
    caution_per_visit: float = 0.35  # the same, for each unit of the density ratio
    low_caution_share: float = 0.4
    edge_rows: float = 100  # with this many rows further out, caution doubles
    narrow_rows: float = 250  # the same along a narrow combination, which no fence guards
    narrow_share: float = 0.5  # of the variance that independent fields would have
    most_narrow: int = 3
    watched_slope: float = 0.5  # a coordinate's least weight in the value, for its edges to count
    watched_reliance: float = 0.03  # or its least share in the old rule
    temperature: float = 0.1  # in standard errors

    # The hazard model
    least_endings: int = 30
    hazard_removes: float = 0.5  # of δ's variance; below that, its bias costs more than its pooling gains
    hazard_chance: float = 0.25  # of the discounts' variance; with less, a loss cannot be told from misfit
    hazard_points: int = 60
    hazard_effect_points: int = 30
    hazard_slopes: int = 40
    hazard_effects: int = 400
    hazard_early_rows: int = 20_000

    # The innovations
    innovation_rows: int = 1000  # that go on
    innovation_coordinates: int = 12
    innovation_points: int = 100
    innovation_effect_points: int = 30
    innovation_slopes: int = 24
    innovation_effects: int = 200
    innovation_knots: int = 8
    innovation_chance: float = 0.03  # of a change's mean square; with less, its residual is only misfit
    innovation_moved: float = 0.02  # of its variance; a rare action can drive a field, and yet explain little
    innovation_removes: float = 0.2  # of δ's variance

    # The tree
    tree_rows: int = 45_000
    tree_fields: int = 30
    leaf_rows: int = 5
    near_rows: int = 200  # in the branch around a rule, whose actions it may take
    regret_allowance: float = 0.1  # of what the best tree is expected to lose anyway, for not knowing the truth
    one_step_allowance: float = 0.5  # standard errors of the best tree's gain
    rounding_allowance: float = 0.2  # of either
    tree_evidence: float = 3.0  # standard errors, for all rules to claim their gains
    rule_evidence: float = 2.0  # for one rule alone
    trial_evidence: float = 1.0  # for either, and for a mix, where an experiment will judge them
    lower_price: float = 0.6  # at which a tree that wastes a budget is grown again
    optimism: float = 2.0  # standard errors, in the explorers' draws
    head_start: float = 1.0  # standard errors, for the served action
    outgrown: float = 1.2  # times the evidence that the served rules were chosen on, for a refit to choose afresh
    pilots: int = 2
    pilot_rules: int = 96
    pilot_steps: int = 24
    pilot_rows: int = 10_000
    pilot_least_rows: int = 1000  # that go on
    boosting_rows: int = 1000
    boosting_actions: int = 6
    boosting_z: float = 2.0

    # The fence
    outside_share: float = 0.001  # of the rows, on each side
    most_outside: int = 10
    fenced_weight: float = 0.01  # a field's least share in the old rule, the value and the advantages
    least_persistence: float = 0.2
    sharp_edge: float = 0.07  # how far the last 2% of rows reach beyond the rest, over their distance from the median
    clock_reversals: float = 0.01  # of its moves, for a field to go one way
    fence_share: float = 0.25  # of the rules
    rules_per_bound: int = 12
    bound_rows: int = 1500  # that show the old rule at a bound

    # A unit's past
    least_linked_rows: int = 500  # that follow another
    least_linked_share: float = 0.25
    most_tracks: int = 3  # of single actions
    age_cost: float = 8.0  # in χ², of an effect of age, in the search for the resting action
    resting_prior: float = 12.0  # twice the power of an action's share, in the odds that it is that one
    second_resting: float = 30.0  # in χ², by which an outcome must prefer another, for that one's absence to be counted
    most_running_means: int = 4
    decays: tuple[float, float] = (0.85, 0.95)  # the slow one follows the discount, within these
    hidden_rows: int = 30_000  # that are tested
    hidden_z: float = 4.0
    hidden_effect: float = 0.15  # of the advantages' size
    hidden_share: float = 0.03  # of δ's variance
    hidden_stays: float = 0.6  # of those two, for a live learner whose policy already allows for hidden state
    hidden_z_stays: float = 0.85  # of the z. About 100 signs are tried, and one clean log in fifteen has a z of 3.4
    anchored_caution: float = 0.3  # standard errors, for the rules that remember to depart from the mix

    # The caps' prices
    own_floor: bool = False  # a plan turns it on, as it lives on weak effects of the caller's fields
    planned_rows: int = 10_000
    planned_steps: int = 100  # of a walk
    price_allowance: float = 0.05  # of the best plan's gain

    # The mix
    mix_rules: int = 48
    mix_leaf_rows: int = 300
    mix_split_gain: float = 0.003  # of the variance in what the policy with memory does
    mix_ridge: float = 0.3  # of the fit's, which would hide that an effect runs out
    mix_most_gain: float = 8.0  # times what the fit says that the log gave up
    mix_steps: int = 40
    mix_caution: float = 0.7  # standard errors
    mix_evidence: float = 2.0  # standard errors, to claim a gain. It acts on half of that
    sufficient_share: float = 0.8  # of what memory gains, for rules on the fields alone to stay
    sufficient_evidence: float = 4.0  # standard errors, in their own gain
    mix_alike: float = 0.08  # two rules whose probabilities differ by less become one

    # The stream
    damping: float = 0.1
    error_decay: float = 0.35  # slower than a square root, because the bases' bias does not shrink
    surprised: float = 1.5  # times the usual size of δ, over the last few thousand rows


DEFAULT = FitConfig()
