package erasure

// Formats returns the magic of a piece, and the version of a mark.
func Formats() (piece string, mark int) { return pieceMagic, markVersion }
