"""DiSPO on a grid, exactly: p(ψ | s) and π(a | s, ψ) as tables, and the paper's theorems checked against them.

With one-hot features, ψ = Σ γ^t φ(s_t) counts discounted visits, every reward is linear, and w is the reward itself.
An endless horizon has endless outcomes, so paths stop after H states and each horizon gets its own table. That is
exact for the H-step problem, whose values are within γ^H max|r| / (1 - γ) of the endless one's.

Axes: S cells, n outcomes of a cell, R rewards. Index h counts the steps that remain after the present one.
"""

import argparse
import sys
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import nn
from tqdm import tqdm

from dispo import PLAIN, PaperConfig, PaperDiSPO
from dispo_runs import console, grid_plots
from dispo_system.checks import Refusal
from domains.folders import check_writable
from domains.grid import MOVES, STAY, Grid, Step, evaluate, follow, value_iteration

GAMMA = 0.8
MAX_NUMBERS = 50_000_000  # in the largest table: 400 MB
EXACT = 1e-9


class Outcomes(NamedTuple):
    psi: np.ndarray  # (n, S)
    p: np.ndarray  # (n,): the outcome model, p(ψ | s)
    action: np.ndarray  # (n,): the readout, π(a | s, ψ)


Tables = list[dict[int, Outcomes]]  # [h][s]


def build(data: list[Step], cells: int, gamma: float, horizon: int) -> Tables:
    """Apply the distributional Bellman backup to transitions alone. No reward exists yet."""
    phi = np.eye(cells)
    counts = Counter((s, s_next) for s, _, s_next in data)
    action = {(s, s_next): a for s, a, s_next in reversed(data)}  # actions with the same effect share their outcomes
    tables = [{s: Outcomes(phi[[s]], np.ones(1), np.array([a])) for (s, _), a in action.items()}]
    for _ in range(horizon - 1):
        branches: dict[int, list[Outcomes]] = {}
        for (s, s_next), count in counts.items():
            if s_next in tables[-1]:
                after = tables[-1][s_next]
                psi = phi[s] + gamma * after.psi  # ψ = φ(s) + γ ψ', for every ψ' that can follow s'
                first_action = np.full(len(psi), action[s, s_next])
                branches.setdefault(s, []).append(Outcomes(psi, count * after.p, first_action))
        tables.append({s: _merge(parts) for s, parts in branches.items()})
    return tables


def _merge(branches: list[Outcomes]) -> Outcomes:
    psi, weight, action = (np.concatenate(column) for column in zip(*branches, strict=True))
    return Outcomes(psi, weight / weight.sum(), action)


def plan(tables: Tables, w: np.ndarray) -> np.ndarray:
    """Return actions[h, s, reward]: the readout of ψ* = argmax w·ψ, for weights w (S, R)."""
    actions = np.full((len(tables), *w.shape), STAY)
    for h, table in enumerate(tables):
        for s, o in table.items():
            best = [(part @ o.psi.T).argmax(1) for part in np.array_split(w.T, 20)]  # in parts, to save memory
            actions[h, s] = o.action[np.concatenate(best)]
    return actions


def choose_horizon(grid: Grid) -> int:
    """Return a horizon that crosses the grid, with up to three steps to spare, or refuse before building anything."""
    crossing = len(grid.longest_way())
    neighbours = grid.P.max(1)
    if crossing < 4:
        raise Refusal("the grid is too small: the checks need two cells that are three steps apart")
    for horizon in range(crossing + 3, crossing - 1, -1):
        outcomes = np.linalg.matrix_power(neighbours, horizon - 1).sum()  # one for each path
        if outcomes * len(grid) <= MAX_NUMBERS:
            return horizon
    raise Refusal(f"the grid is too large: crossing it makes {outcomes:.0e} outcomes; try fewer cells or more walls")


class Check(NamedTuple):
    name: str
    held: bool
    found: str
    drawing: dict[str, Any]  # what its figure needs


def full_coverage(grid: Grid, tables: Tables, gamma: float, r: np.ndarray) -> Check:
    """With every transition in the data, DiSPO is optimal from every state (the paper's last theorem)."""
    H = len(tables)
    earned = follow(grid.P, r, gamma, plan(tables, r))
    gap = np.abs(value_iteration(grid.P, r, gamma, H)[-1].max(1) - earned).max()
    endless = value_iteration(grid.P, r, gamma, int(np.log(1e-13) / np.log(gamma)))[-1].max(1)
    within = (np.abs(endless - earned) <= gamma**H * np.abs(r).max(0) / (1 - gamma) + EXACT).all()
    return Check("Full coverage", gap < EXACT and within, f"value gap {gap:.0e} over {r.shape[1]:,} rewards", {})


def thin_out(grid: Grid, rng: np.random.Generator) -> list[Step]:
    """Keep about half of the transitions, and at least one from each cell."""
    sure = rng.integers(len(MOVES), size=len(grid))
    return [(s, a, s_next) for s, a, s_next in grid.transitions() if a == sure[s] or rng.random() < 0.4]


def partial_coverage(grid: Grid, data: list[Step], tables: Tables, gamma: float, r: np.ndarray) -> Check:
    """With less data, DiSPO is the best policy that keeps to the data, and no better."""
    earned = follow(grid.P, r, gamma, plan(tables, r))
    gap = np.abs(value_iteration(grid.P, r, gamma, len(tables), data)[-1].max(1) - earned).max()
    lost = (value_iteration(grid.P, r, gamma, len(tables))[-1].max(1) - earned).mean()
    found = f"value gap {gap:.0e} to the best policy within the data, and {lost:.2f} to the optimum"
    return Check("Partial coverage", gap < EXACT, found, {})


def nearest_neighbour(trips: list[list[Step]], r: np.ndarray, gamma: float, s: int) -> int:
    """The paper's baseline: of the rows recorded at s, copy the one whose own trajectory went on to earn most."""
    rows = []
    for trip in trips:
        earned = r[trip[-1][0]] / (1 - gamma)  # a trip stays where it ends
        for here, a, _ in reversed(trip):
            earned = r[here] + gamma * earned
            if here == s:
                rows.append((earned, a))
    return max(rows)[1]


def stitching(grid: Grid, gamma: float, horizon: int, scale: float = 1, offset: float = 0) -> Check:
    """The data holds A→B, B→C and A→D, a dead end with a small reward. Only joining two trips reaches C."""
    way = grid.longest_way()
    a = max(1, len(way) // 4)
    b = (a + len(way)) // 2
    trips = [grid.walk(way[a : b + 1]), grid.walk(way[b:]), grid.walk(way[a::-1])]
    data = [step for trip in trips for step in trip]
    r = np.zeros(len(grid))
    r[way[-1]] = 1
    # D's reward is set so that going there is worth half as much as going to C.
    r[way[0]] = 0.5 * (gamma ** (len(way) - 1 - a) - gamma**horizon) / (gamma**a - gamma**horizon)
    r = scale * r + offset
    actions = plan(build(data, len(grid), gamma, horizon), r[:, None])
    ours = [way[a]]
    theirs = [way[a]]
    for h in range(horizon - 1, 0, -1):
        ours.append(grid.next[ours[-1], actions[h, ours[-1], 0]])
        theirs.append(grid.next[theirs[-1], nearest_neighbour(trips, r, gamma, theirs[-1])])
    best = value_iteration(grid.P, r[:, None], gamma, horizon, data)[-1, way[a]].max()
    earned, copied = (r[path] @ gamma ** np.arange(horizon) for path in (ours, theirs))
    held = ours[-1] == way[-1] and way[-1] not in theirs and abs(earned - best) < EXACT
    names = dict(zip("ABCD", (way[a], way[b], way[-1], way[0]), strict=True))
    drawing = {"trips": trips, "r": r, "names": names, "paths": {"DiSPO": ours, "Nearest neighbour": theirs}}
    return Check("Stitching", held, f"DiSPO earns {earned:.2f} of {best:.2f}; nearest neighbour {copied:.2f}", drawing)


def ranked(o: Outcomes, w: np.ndarray, error: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """List values, actions and cumulative mass, best first, under the worst model that is off by `error`.

    That model has lost the best outcomes, of mass `error`, and has given their mass to the very worst.
    """
    order = np.argsort(-(o.psi @ w))
    mass = np.maximum(o.p[order].cumsum() - error, 0)
    mass[-1] = 1
    return o.psi[order] @ w, o.action[order], mass


def shooting(grid: Grid, tables: Tables, gamma: float, w: np.ndarray, start: int, rng: np.random.Generator) -> Check:
    """The behaviour beats the best of N outcomes at most τ + ε of the time, with τ = 1 / (N + 1) on average.

    The main theorem says this of Q(s, a), but its proof is about the chosen outcome w·ψ*. Both are measured.
    """
    H = len(tables)
    trials = 10_000
    particles = 2 ** np.arange(9)
    s = np.full(trials, start)
    returns = np.zeros(trials)
    for t in range(H):  # the behaviour's real returns, from the world and not from the tables
        returns = returns + gamma**t * w[s]
        s = grid.next[s, rng.integers(len(MOVES), size=trials)]
    V = np.zeros(len(grid))
    for _ in range(H - 1):
        V = w + gamma * grid.P.mean(1) @ V
    Q = w[start] + gamma * grid.P[start] @ V  # the behaviour's mean return after each action

    curves = {}
    held = True
    for error in (0.0, 0.1):
        values, actions, mass = ranked(tables[-1][start], w, error)
        best = np.array([mass.searchsorted(rng.random((trials, n)).min(1)) for n in particles])  # the top of n draws
        beaten = (returns > values[best] + EXACT).mean(1)
        bound = 1 / (particles + 1) + error
        held &= bool((beaten <= bound + 4 * np.sqrt(bound * (1 - bound) / trials)).all())  # four standard errors
        curves[error] = {"outcome": beaten, "bound": bound, "Q": (returns > Q[actions[best]] + EXACT).mean(1)}
    exact = curves[0]["outcome"][-1]
    mean = curves[0]["Q"][-1]
    found = f"at N = 256, beaten {exact:.1%} of the time, {beaten[-1]:.1%} with ε = 0.1; Q(s, a) is beaten {mean:.0%}"
    return Check("Random shooting", held, found, {"particles": particles, "curves": curves})


def corollary(grid: Grid, tables: Tables, gamma: float, w: np.ndarray) -> Check:
    """If no δ-good action loses more than λδ, a planner with δ = τ + ε loses at most λδ / (1 - γ) in all."""
    Q = value_iteration(grid.P, w[:, None], gamma, len(tables))[..., 0]
    held = True
    for tau, error in [(1e-12, 0), (0.01, 0), (0.01, 0.1), (0.2, 0.1)]:
        actions = np.full((len(tables), len(grid), 1), STAY)
        step_loss = 0.0
        for h, table in enumerate(tables):
            for s, o in table.items():
                _, choices, mass = ranked(o, w, error)
                actions[h, s] = choices[mass.searchsorted(tau)]  # the worst choice that τ allows
                good = o.p @ ((o.psi @ w)[:, None] > Q[h, s] + EXACT) <= tau + error  # per action
                step_loss = max(step_loss, Q[h, s].max() - Q[h, s, good].min(initial=np.inf))  # λδ
        gap = (Q[-1].max(1) - follow(grid.P, w[:, None], gamma, actions)[:, 0]).max()
        bound = step_loss / (1 - gamma)
        held &= bool(gap <= bound + EXACT)
    return Check("Its corollary", held, f"value gap {gap:.2f}, under the bound {bound:.2f} at τ + ε = 0.3", {})


def slippery(grid: Grid, gamma: float, horizon: int, scale: float = 1, offset: float = 0) -> Check:
    """Once in many tries, standing on one cell slides to the goal. DiSPO cannot tell luck from skill, and waits."""
    way = grid.longest_way()
    ice = way[0]
    goal = way[-1]
    tries = round(4 * horizon / gamma ** len(way))
    P = grid.P.copy()
    r = scale * np.eye(len(grid))[:, [goal]] + offset
    P[ice, STAY, [ice, goal]] = 1 - 1 / tries, 1 / tries
    data = [*grid.walk(way), *[(ice, STAY, ice)] * (tries - 1), (ice, STAY, goal)]
    tables = build(data, len(grid), gamma, horizon)
    promised = (tables[-1][ice].psi @ r).max()
    earned = follow(P, r, gamma, plan(tables, r))[ice, 0]
    best = value_iteration(P, r, gamma, horizon)[-1, ice].max()
    found = f"on a slippery cell DiSPO expects {promised:.2f} and earns {earned:.2f}; walking earns {best:.2f}"
    return Check("Luck breaks it", promised > best + EXACT and earned < best - EXACT, found, {})


# The paper's agent, sized for a grid. It draws many outcomes, since few random walks go straight to a goal and stay.
BRIDGE = replace(PLAIN, gamma=GAMMA, width=96, steps=2000, lr=6e-3, backup_steps=5, action_steps=1, particles=1000)
_TRIES = 10  # actions that it is asked for in each cell
_ENDLESS = 200  # steps, after which γ leaves nothing
_NEAR_ENOUGH = 0.95  # of the way from the behaviour's value to the optimum


def mean_positions(grid: Grid, o: Outcomes) -> np.ndarray:
    """Squeeze outcomes into two numbers that can be drawn: each path's discounted mean position."""
    return o.psi @ grid.xy / o.psi[0].sum()


def bridge(grid: Grid, config: PaperConfig = BRIDGE) -> Check:
    """Train the diffusion agent once, with the tables' own one-hot φ, then give it each cell as the goal.

    Its behaviour is a random walk that stays put by choice but never by bumping, so that each step has one action.
    """
    import transitions  # its readers load h5py, which the tables do without

    steps = [(s, a, s_next) for s, a, s_next in grid.transitions() if a == STAY or s_next != s]
    s, a, s_next = np.array(steps).T
    cells = np.eye(len(grid))
    moves = np.eye(len(MOVES))
    data = transitions.from_arrays(cells[s], moves[a], cells[s_next])
    agent = PaperDiSPO(data, config, phi=nn.Identity())
    for _ in tqdm(agent.train_steps(data), "training the diffusion agent", config.steps, disable=None):
        pass

    walk = cells[s].T @ moves[a]
    values = []
    for r in tqdm(cells, "trying each goal", disable=None):
        chosen = agent.act(cells.repeat(_TRIES, 0), w=r).argmax(1)
        tries = moves[chosen].reshape(len(grid), _TRIES, -1).sum(1)  # (S, A): how often each action came up
        values.append([evaluate(grid.P, r, GAMMA, n / n.sum(1, keepdims=True)).mean() for n in (tries, walk)])
    ours, behaviour = np.mean(values, 0)
    best = value_iteration(grid.P, cells, GAMMA, _ENDLESS)[-1].max(1).mean()
    share = (ours - behaviour) / (best - behaviour)

    exact = build(steps, len(grid), GAMMA, choose_horizon(grid))[-1]
    clouds = {s: (mean_positions(grid, o), o.p) for s, o in exact.items()}
    drawing = {"clouds": clouds, "samples": (1 - GAMMA) * agent.outcomes(cells, 500) @ grid.xy}
    found = f"{share:.1%} of the way from the behaviour to the optimum"
    return Check("Diffusion agent", share >= _NEAR_ENOUGH, found, drawing)


def main() -> int:
    parser = argparse.ArgumentParser(description="Check DiSPO's theorems on a gridworld, and draw them.")
    parser.add_argument("--map", type=Path, help="a text file of '.' (free), '#' (wall) and at most one 'G' (goal)")
    parser.add_argument("--goal", type=int, nargs=2, metavar=("X", "Y"), help="column and row from 0, at the top left")
    parser.add_argument("--out", type=Path, default=Path("runs/gridworld"), help="folder for the figures")
    parser.add_argument("--seed", type=int, default=0, help="for the random rewards and the training")
    parser.add_argument("--exact-only", action="store_true", help="skip training the diffusion agent")
    return console.exit_code(lambda: check_all(parser.parse_args()))


def check_all(args: argparse.Namespace) -> int:
    grid = Grid.read(args.map) if args.map else Grid()
    if args.goal and tuple(args.goal) not in grid.index:
        raise Refusal(f"--goal {args.goal[0]} {args.goal[1]} is a wall or off the map")
    horizon = choose_horizon(grid)
    config = replace(BRIDGE, seed=args.seed)
    check_writable(args.out.expanduser())

    rng = np.random.default_rng(args.seed)
    some = thin_out(grid, rng)
    tables, fewer = (build(data, len(grid), GAMMA, horizon) for data in (grid.transitions(), some))
    print(f"{len(grid)} cells, γ = {GAMMA}, horizon {horizon}: {sum(len(o.p) for o in tables[-1].values()):,} outcomes")

    goal = grid.index[tuple(args.goal)] if args.goal else grid.goal  # the first rewards appear only now
    r = grid.rewards(1000, rng)
    near = -np.linalg.norm(grid.xy - grid.xy[goal], axis=1)
    start = int(np.argsort(near)[len(grid) // 3])
    stitched = stitching(grid, GAMMA, horizon)
    shot = shooting(grid, tables, GAMMA, near, start, rng)
    checks = [
        full_coverage(grid, tables, GAMMA, r),
        partial_coverage(grid, some, fewer, GAMMA, r),
        stitched,
        shot,
        corollary(grid, tables, GAMMA, near),
        slippery(grid, GAMMA, horizon),
    ]
    shown = np.c_[np.eye(len(grid))[goal], -near, r[:, 0]]
    actions = plan(tables, shown)
    optimal = value_iteration(grid.P, shown, GAMMA, horizon)[-1]
    figures = {
        "outcomes": grid_plots.cloud(grid, start, goal, mean_positions(grid, tables[-1][start])),
        "policies": grid_plots.policies(grid, shown, actions[-1], follow(grid.P, shown, GAMMA, actions), optimal),
        "stitching": grid_plots.stitching(grid, **stitched.drawing),
        "shooting": grid_plots.shooting(**shot.drawing),
    }
    if not args.exact_only:
        checks.append(bridge(grid, config))
        figures["bridge"] = grid_plots.bridge(grid, **checks[-1].drawing)

    for check in checks:
        print(f"{check.name:18}{'held' if check.held else 'FAILED':8}{check.found}")
    grid_plots.save_and_show(figures, args.out.expanduser())
    return 0 if all(check.held for check in checks) else 1


if __name__ == "__main__":
    sys.exit(main())
