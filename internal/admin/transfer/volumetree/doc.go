// Package volumetree is a volume as one side of scoutctl cp or cmp. A [Tree] runs in
// scoutd for one caller, who reaches it through package lane, and it trusts no argument.
//
// It checks no permission itself. It looks up every name, and makes every change, through
// the caller's [fs.Session], and reads a file's blocks only once the session has allowed it.
//
// Offline data is read from the repos, and is not staged. In an offline copy the contents
// of new files go straight to the repos: an inode number is reserved, the objects are
// stored under it, and only then is the inode made. A crash in between leaves objects
// that nothing refers to, which garbage collection removes.
//
// A Tree owns the caller's open partial files and place on the job board, and gives them up when
// it is closed. The partial files stay in the volume, for a later run to resume.
package volumetree
