/* What the threads of gc.pml do. Each scenario aims at one way of losing or leaking an object. */

#if defined(MOVE)
/* A reference leaves an object that may not have been scanned, while another thread reads it. */
inline set_up() { place[ROOT] = NODE; place[NODE] = LEAF }
inline first_thread() { store(NODE, 0) }
inline second_thread() { enter(); load(NODE); hold(borrowed[me]); leave() }

#elif defined(BORROW)
/* The same, but the reader only borrows. */
inline set_up() { place[ROOT] = NODE; place[NODE] = LEAF }
inline first_thread() { store(NODE, 0) }
inline second_thread() { enter(); load(NODE); leave() }

#elif defined(DETACH) || defined(DEATH)
/* A thread borrows from an object that only another client holds, and that client goes. */
inline set_up() { place[HOLD(0)] = NODE; place[NODE] = LEAF }
#ifdef DETACH
inline first_thread() { detach() }
#else
inline first_thread() { skip }
#endif
inline second_thread()
{
    enter();
    borrowed[me] = (!gone[0] && place[HOLD(0)] -> place[NODE] : 0);
    leave()
}

#elif defined(TAKE_OVER)
/* A thread takes a hold, with no section, just as the only other one is released. */
inline set_up() { place[HOLD(1)] = NODE; place[NODE] = LEAF }
inline first_thread()
{
    hazards_set(NODE, 0);
    if
    :: !gone[1] && place[HOLD(1)] -> add_hold(NODE)
    :: else
    fi;
    hazards_clear()
}
inline second_thread() { release() }

#elif defined(HAND_OVER)
/* A held graph goes through a channel, and the sender lets go. */
inline set_up()
{
    colour[CHANNEL] = BLACK(0); place[ROOT] = CHANNEL; place[HOLD(0)] = NODE; place[NODE] = LEAF
}
inline first_thread() { store(CHANNEL, NODE); release() }
inline second_thread() { receive() }

#elif defined(PUBLISH)
/* A graph that only a section keeps alive is published. */
inline set_up() { section[0] = epoch; borrowed[0] = NODE; place[NODE] = LEAF }
inline first_thread() { store(ROOT, NODE); leave() }
inline second_thread() { skip }

#elif defined(ROOT_HOLD)
/* A thread holds what a root names, with no section, while the root is removed. */
inline set_up() { place[ROOT] = NODE; place[NODE] = LEAF }
inline first_thread() { root_hold() }
inline second_thread() { store(ROOT, 0) }

#elif defined(SHADE_TWICE)
/* Two threads shade one object, and the first may stop or die before it has announced that. */
inline set_up()
{
    colour[CHANNEL] = BLACK(0); place[ROOT] = CHANNEL; place[CHANNEL] = NODE; place[NODE] = LEAF
}
inline first_thread() { protect(CHANNEL, 0); shade(old); hazards_clear() }
inline second_thread() { receive() }

#elif defined(OVERWRITE)
/* Two threads write one place, and one of them reads it in a later section. */
inline set_up() { place[HOLD(0)] = LEAF }
inline first_thread() { store(ROOT, LEAF); release(); enter(); load(ROOT); leave() }
inline second_thread() { store(ROOT, 0) }

#elif defined(LATE_SHADE)
/* One thread's barrier lasts into the next cycle, and the object is then dropped. */
#define CYCLES 3
inline set_up() { place[ROOT] = LEAF }
inline first_thread() { root_hold(); store(ROOT, 0); release() }
inline second_thread() { skip }

#elif defined(LATE_NEW)
/* A thread may choose a colour in one cycle and store it in the next. */
#define CYCLES 2
inline set_up() { skip }
inline first_thread() { skip }
inline second_thread() { new(); release() }

#elif defined(LATE_SWEEP)
/* One thread's sweep lasts into later cycles, while the object is live or becomes garbage. */
#define CYCLES 3
inline set_up() { place[HOLD(1)] = LEAF }
inline first_thread() { sweep_span(LEAF) }
inline second_thread() { release() }

#elif defined(UNREAD)
/* An object is sent on a channel that no one reads, and leads to another with the same channel. */
#define CYCLES 2
inline set_up()
{
    colour[CHANNEL] = BLACK(0); place[HOLD(0)] = CHANNEL; place[HOLD(1)] = LEAF; place[NODE] = LEAF;
    finalizer[NODE] = ARMED; finalizer[LEAF] = ARMED
}
inline first_thread() { release() }
inline second_thread() { release() }

#elif defined(RECEIVE)
/* Two objects fall due on a channel with room for one, and a thread receives. */
#define CYCLES 2
inline set_up()
{
    colour[CHANNEL] = BLACK(0); place[ROOT] = CHANNEL; place[NODE] = LEAF;
    finalizer[NODE] = ARMED; finalizer[LEAF] = ARMED
}
inline first_thread() { skip }
inline second_thread() { receive(); release() }

#elif defined(ARM)
/* A finalizer is set during a cycle, and is then all that keeps its channel. */
inline set_up() { colour[CHANNEL] = BLACK(0); place[HOLD(0)] = CHANNEL; place[ROOT] = LEAF }
inline first_thread() { set_finalizer(LEAF, ARMED); release() }
inline second_thread() { skip }

#elif defined(TINY_MOVE)
/* A tiny object moves from the root to a hold that the marker may have passed, perhaps while it has
 * no finalizer. The channel is held throughout. */
inline set_up()
{
    colour[CHANNEL] = BLACK(0); place[HOLD(1)] = CHANNEL; place[ROOT] = LEAF;
    finalizer[LEAF] = ARMED
}
inline first_thread()
{
    if
    :: set_finalizer(LEAF, 0); hold(LEAF); store(ROOT, 0); set_finalizer(LEAF, ARMED)
    :: hold(LEAF); store(ROOT, 0)
    fi;
    release()
}
inline second_thread() { skip }
#define SECOND_THREAD_LIVES
#endif
