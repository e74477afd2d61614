package volume

// ErrNotVolume is for the tests in package volume_test.
var ErrNotVolume = errNotVolume
