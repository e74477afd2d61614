package admin

import "github.com/scout-archive/scout/internal/volume/format"

// An Amount is some files, and bytes of theirs.
type Amount struct {
	Files, Bytes uint64
}

// Add counts one file.
func (a *Amount) Add(bytes uint64) {
	a.Files++
	a.Bytes += bytes
}

// A Summary says what became of the files of a command.
type Summary struct {
	// Done has the bytes that were moved. The others have the files' sizes.
	Done, Already, Failed Amount
	// Incomplete is set if a scoutd did not report on all that it was asked.
	Incomplete bool
}

// merge adds the totals of a request. Failed files are counted as they are reported.
func (s *Summary) merge(t *Totals) {
	s.Done.Files += t.DoneFiles
	s.Done.Bytes += t.DoneBytes
	s.Already.Files += t.AlreadyFiles
	s.Already.Bytes += t.AlreadyBytes
	s.Failed.Bytes += t.FailedBytes
}

// outcomes counts what becomes of the files of one request.
type outcomes struct {
	done, already Amount
	failedBytes   uint64
	// seen has the files that the request is likely to meet again.
	seen map[format.Ino]bool
}

// repeats reports whether a file has been asked about before, under this name or
// another. The attributes of both were read before either was dealt with, so
// they do not show that the second time had nothing to do.
func (o *outcomes) repeats(it item) bool {
	if o.seen[it.Ino] {
		return true
	}
	if it.Nlink > 1 || it.below == "" {
		if o.seen == nil {
			o.seen = map[format.Ino]bool{}
		}
		o.seen[it.Ino] = true
	}
	return false
}

func (o *outcomes) totals() *Totals {
	return &Totals{
		DoneFiles: o.done.Files, DoneBytes: o.done.Bytes,
		AlreadyFiles: o.already.Files, AlreadyBytes: o.already.Bytes,
		FailedBytes: o.failedBytes,
	}
}
