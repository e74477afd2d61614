// Package share is one worker's part in a round of a shared job. Package jobboard has the other end.
//
// A [Worker] reports to the board again and again, often while mail flows and seldom while
// none does. It keeps its work to itself until others have room, and then gives them tasks.
// A phase ends once every worker has finished its own part and all the tasks that it was given.
//
// Nothing is kept of a task that was given away. If it may have been lost, the round is
// broken, and the workers begin another.
package share
