// Package tree is what the engine of scoutctl cp and cmp needs of each side: the
// interface [Tree], the types of its calls, and the helpers that its implementations share.
//
// A Tree names files by their paths from its root, and follows no symlink. Its calls take
// many files at once, since a round trip to scoutd for each would cost more than copying it.
//
// A file gets its name only once it is whole, with its attributes. A small file is made in
// one call. A large one is a partial file until it is whole: it has a temporary name, and a
// note that holds a hash of its source and a byte for each chunk, which is set when that is finished.
//
// An error may have come from another process, where only its text and its first errno are kept.
package tree
