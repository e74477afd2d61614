// Package retention decides when files are retained and held, and when that ends. Package inode enforces it.
//
// A retained file has a flag, so no call has to read a clock. Only the [Keeper] of the node that leads clears
// that flag, once the volume's clock has reached the file's time. That clock is a stored time, which the
// leader moves on by its monotonic clock. So it does not matter what any host takes the date to be. The price
// is that the clock stands still while no node runs, and makes that up only slowly; see [format.CatchUp].
//
// The Keeper also retains the files of namespaces. It follows the index of changes, so it meets every
// file, however that came to be in the namespace, and stores a task to look at it again after retain_after.
// Nothing is added to the work of making or writing a file, and no agent is needed.
//
// Every failure errs toward keeping: if the Keeper cannot run, retention lasts longer.
package retention
