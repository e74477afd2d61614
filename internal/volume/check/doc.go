// Package check verifies a volume that no node has mounted, and repairs it.
//
// # Checking
//
// First come the blocks: headerCheck, treeCheck and segmentCheck verify everything
// that has a checksum. Then manifestCheck verifies the list of segments, and one scan
// of the items feeds the other checks:
//   - inodeCheck verifies that each item decodes, and that each inode agrees
//     with its own items.
//   - spaceCheck sorts all extents, to verify that each block has one owner.
//   - crossCheck verifies the items that other items imply, such as index
//     entries. It compares sums of hashes, and only where they differ does a
//     second scan look items up.
//   - archiveIndexCheck does the same for the indexes of objects and of deleted
//     names, and verifies the totals of each repo.
//   - historyCheck does the same for the past names of directories.
//   - tagCheck and usageCheck verify the namespaces and the usage of each
//     account.
//   - auditCheck verifies that the audit log lacks no entry, and that none has changed.
//   - retentionCheck verifies the volume's clock, and the directories above retained files.
//
// Memory therefore does not grow with the number of files.
//
// # Repairing
//
// A check reports each problem to findings, together with its fix. A repair applies
// the fixes to a draft of the volume, which lives in memory and in a temporary file,
// and checks the draft again until it is sound. Package draft has it, and the fixes that
// take more than one item. The fixes of one round are all of one stage, so each can be
// small and can trust what earlier stages check.
//
// The device is written only at the end: the draft goes to free space, and one commit
// makes it current. If any problem has no fix, nothing is written.
//
// # Failures
//
// A read that fails with no sign that the block is bad is never taken for a loss. If
// no other copy of the block can be had, it ends the run with an error.
package check
