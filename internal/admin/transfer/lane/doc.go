// Package lane carries the calls of a [tree.Tree] from scoutctl to scoutd. A [Client]
// is the tree as scoutctl sees it, and [Serve] answers one of its connections, or lanes.
//
// A lane carries one request at a time, and then its answer. Each is a frame of two
// lengths, a header from package transferpb, and file data. The data stays outside the
// header so that it goes between a buffer and the socket without being copied.
//
// Any user may open lanes, so the server trusts no byte of them. A frame that cannot be
// decoded or is over a limit ends the lane. A request from a later release is refused
// with an error that says so, and the lane goes on. Once a lane has failed, the client
// does not use it again, and the calls that would have fail with [tree.ErrGone].
package lane

// MaxLanes is the most connections of a Client.
const MaxLanes = 128
