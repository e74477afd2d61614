// Package localtree is a directory of any file system as a [tree.Tree]. It runs in
// scoutctl and makes system calls as the user, so the kernel checks every permission.
//
// It reaches each file from an open directory, a name at a time, so a symlink that is
// swapped in during a copy is never followed. It checks a file's stamp before and after
// reading, so it never returns a mixture of two versions as one.
//
// A new file is made under a temporary name and then renamed. Most are not flushed
// until Sync; those are, whose loss in a power cut the next run would not notice or
// could not make good. A file whose owner, mode, times or xattrs cannot be set is
// copied without them, and reported as failed.
package localtree
