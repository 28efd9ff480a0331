/* What the two threads of gc.pml do. Each scenario aims at one way of losing an object. */

#if defined(MOVE)
/* A reference leaves an object that may not have been scanned, while another thread reads it. */
inline set_up() { place[ROOT] = NODE; place[NODE] = LEAF }
inline first_thread() { enter(); store(NODE, 0); leave() }
inline second_thread() { enter(); load(NODE); store(HOLD(me), borrowed[me]); leave() }

#elif defined(BORROW)
/* The same, but the reader only borrows, and the root goes. */
inline set_up() { place[ROOT] = NODE; place[NODE] = LEAF }
inline first_thread() { enter(); store(ROOT, 0); leave() }
inline second_thread() { enter(); load(ROOT); leave() }

#elif defined(HAND_OVER)
/* A held graph goes through a channel, and the sender lets go. */
inline set_up() { place[HOLD(0)] = NODE; place[NODE] = LEAF }
inline first_thread() { enter(); store(CHANNEL, NODE); store(HOLD(me), 0); leave() }
inline second_thread() { enter(); receive(); leave() }

#elif defined(PUBLISH)
/* A held graph is published, and only the publisher's death drops its hold. */
inline set_up() { place[HOLD(0)] = NODE; place[NODE] = LEAF }
inline first_thread() { enter(); store(ROOT, NODE); leave() }
inline second_thread() { enter(); load(ROOT); leave() }

#elif defined(SHADE_TWICE)
/* Two threads shade one object, and the first may die before it has announced that. */
inline set_up() { place[HOLD(0)] = NODE; place[HOLD(1)] = NODE; place[NODE] = LEAF }
inline first_thread() { enter(); store(ROOT, NODE); leave() }
inline second_thread() { enter(); store(ROOT, NODE); store(HOLD(me), 0); leave() }

#elif defined(OVERWRITE)
/* Two threads write one place, and one of them reads it in a later section. */
inline set_up() { section[0] = epoch; borrowed[0] = LEAF }
inline first_thread() { store(ROOT, LEAF); leave(); enter(); load(ROOT); leave() }
inline second_thread() { enter(); store(ROOT, 0); leave() }

#elif defined(LATE_SHADE)
/* One thread's barrier lasts into the next cycle, in which the other hides the same object in a
 * new one. */
#define CYCLES 2
inline set_up() { place[ROOT] = LEAF }
inline first_thread() { enter(); shade(LEAF); leave() }
inline second_thread()
{
    gc_state / 4 == CYCLES;
    enter(); new(); store(NEW, LEAF); store(ROOT, 0); leave()
}

#elif defined(LATE_SWEEP)
/* One thread's lazy sweep lasts into the next cycle, in which the other allocates. */
#define CYCLES 2
inline set_up() { place[ROOT] = LEAF }
inline first_thread() { sweep(me) }
inline second_thread() { enter(); new(); leave() }
#endif
