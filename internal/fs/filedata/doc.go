// Package filedata reads and writes the contents of regular files. It is the only code that
// maps a file's offsets to blocks of the device, and the only code that reads or writes through
// the node's data path, which moves the bytes and keeps the memory tier.
//
// Its functions work within an [inode.Op], on a file that the caller has locked. They check
// no permissions. They keep four promises across a crash or the loss of a node:
//
//   - A file never shows blocks that another file had. An extent becomes visible only in a commit that follows its data.
//   - No two different contents share a data version that an agent may have copied; see version.go.
//   - A write from a lost node, however late it arrives, changes nothing that anyone reads; see intent.go and exposed.go.
//   - No read gives bytes that fail their checksum, and no sound block fails it; see settle.go and repair.go.
package filedata
