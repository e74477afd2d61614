package s3

// Formats returns the magic of an object's trailer, and the version of a mark.
func Formats() (trailer string, mark int) { return trailerMagic, markVersion }
