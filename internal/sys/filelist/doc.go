// Package filelist reads lists of names and checksum manifests as people bring them, and
// writes the lines of manifests. Both are streamed, so they may be of any length.
//
// With Options.NUL an entry ends at a NUL, and nothing else is special. Otherwise the text
// may be UTF-16 or have a byte-order mark; lines end with LF or CRLF, or with CR if there
// is no LF; and a name may be quoted as cli.Quote does it. Spaces are part of a name.
//
// A real name can look like any of that: it may end with a CR, or be in quotes. So where a
// line has several readings, the one that names an existing file is taken, and if two do,
// the line is refused. Nothing looser is ever taken for a name. NearMisses only says what
// a name that was not found may have meant.
package filelist
