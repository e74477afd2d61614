// Package jobboard is where the workers of a shared job meet, whichever nodes they use.
//
// The board is in the memory of the node that leads. It knows nothing of the work. It passes
// mail between the workers of a round, tells each how many tasks the others have room for, and
// ends a phase once all are idle and no mail is under way. A worker may join in any phase.
//
// It keeps no record of who has which task. If a worker leaves early, its node is expelled, a
// call is repeated or the leader changes, the round is broken: the others stop and leave, and then
// begin a new round. So a job must be safe to run again, and must itself know what is done.
// Nothing depends on a clock, and a worker that is suspended is waited for.
package jobboard
