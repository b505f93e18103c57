"""StepCountJITAI, a simulator of exercise prompts that others wrote. No constant of the method is chosen on it.

The caller sees only `P`, the chance of one context. Habituation and disengagement are hidden.
"""

import numpy as np


def environment(seed):
    from StepCountJITAI.envs import StepCountJITAI

    return StepCountJITAI(sigma=0.4, chosen_obs_names=["P"], seed=seed, b_display=False)


def episodes(new_unit, seed):
    """Each is a list of transitions. `new_unit` gives two functions: one that acts, and one that hears the reward."""
    env = environment(seed)
    while True:
        (act, hear), state, rows, done = new_unit(), {"P": float(env.reset()[0][0])}, [], False
        while not done:
            action = act(state)
            (chance,), reward, done, *_ = env.step(action)
            hear(reward)
            rows.append(
                {"state": state, "action": action, "next_state": {"P": float(chance)}, "reward": reward, "done": done}
            )
            state = rows[-1]["next_state"]
        yield rows


def random_log(size, seed):
    rng, rows = np.random.default_rng(seed), []
    for unit, episode in enumerate(episodes(lambda: (lambda state: int(rng.integers(4)), lambda reward: None), seed)):
        rows += [row | {"unit": unit} for row in episode]
        if len(rows) >= size:
            return rows
    return rows


def mean_return(policy, remembers, count=1000):
    def new_unit():
        unit = policy.follow()
        return lambda state: (unit if remembers else policy).sample(state).action, unit.outcome

    played = zip(range(count), episodes(new_unit, 999), strict=False)
    return float(np.mean([sum(row["reward"] for row in episode) for _, episode in played]))
