import heapq

import numpy as np
import pytest

from spdstream_connectors.episodes.timer_queue import HEADS, empty_timer_queue, pop, push, with_room


@pytest.mark.parametrize("seed", range(20))
def test_items_leave_in_the_order_of_a_plain_heap_whatever_fresh_memory_holds(seed, monkeypatch):
    def dirty(size, dtype):
        return np.full(size * dtype.itemsize, 0x55, np.uint8).view(dtype)

    monkeypatch.setattr(np, "empty", dirty)
    rng, timers, plain = np.random.default_rng(seed), empty_timer_queue(), []
    for step in range(1, 400):
        if plain and rng.random() < 0.45:
            head = timers.heads[0]
            assert head["time"] == timers.items[head["item"]]["time"] == heapq.heappop(plain)
            pop(timers)
        else:
            timers, time = with_room(timers, 1), float(step // 3 + rng.integers(1 + seed))
            push(timers, time, step)
            heapq.heappush(plain, time)
        assert bool(timers.sizes[HEADS]) == bool(plain)
