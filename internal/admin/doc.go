// Package admin does what scoutctl asks of a mounted volume: it lists and searches files,
// moves them between tiers, restores them from the trash, and reports on the cluster.
//
// It knows nothing of how a request travels. A way in, such as package socket, finds out
// who is asking, says so with [WithCaller], and calls a [Service]. Every use of a file then
// goes through an fs.Session for that caller, so it is allowed what the files' permissions
// allow. Administration needs root or the user who runs scoutd. A request with no caller can use no file.
//
// The service works through the parts of a member, and never through its own mount.
// Walks are streamed, and answers have limits, so memory does not grow with a tree.
package admin
