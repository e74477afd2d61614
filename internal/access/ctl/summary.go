package ctl

import (
	"github.com/scout-archive/scout/internal/admin"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
)

// A Summary says what became of the files of a command.
type Summary struct {
	// Done has the bytes that were moved. The others have the files' sizes.
	Done, Already, Failed admin.Amount
	// Incomplete is set if the command ended before all its files had been counted.
	Incomplete bool
}

// merge adds the totals of a request. Failed files are counted as they are reported.
func (s *Summary) merge(t *controlpb.Totals) {
	s.Done.Files += t.DoneFiles
	s.Done.Bytes += t.DoneBytes
	s.Already.Files += t.AlreadyFiles
	s.Already.Bytes += t.AlreadyBytes
	s.Failed.Bytes += t.FailedBytes
}
