package main

import (
	"fmt"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/sys/cli"
	"github.com/scout-archive/scout/internal/sys/units"
)

// jsonPath is a path that survives JSON, which would replace bytes that are not UTF-8.
type jsonPath struct {
	Path  string `json:"path"`
	Exact []byte `json:"path_base64,omitempty"`
}

func newJSONPath(path string) jsonPath {
	if utf8.ValidString(path) {
		return jsonPath{Path: path}
	}
	return jsonPath{path, []byte(path)}
}

// orInode names a file whose path is hidden or gone by its number.
func (p jsonPath) orInode(ino uint64) string {
	if p.Path == "" {
		return "(inode " + strconv.FormatUint(ino, 10) + ")"
	}
	return cli.Quote(p.Path)
}

// A moment is a time: in JSON as RFC 3339 in UTC, and in text in the reader's zone.
type moment time.Time

func newMoment(t *timestamppb.Timestamp) moment { return moment(rpc.Time(t)) }

func (m moment) IsZero() bool   { return time.Time(m).IsZero() }
func (m moment) String() string { return cli.FormatTime(time.Time(m)) }

func ago(m moment) string {
	return cli.FormatDuration(time.Since(time.Time(m)).Truncate(time.Second)) + " ago"
}

// MarshalText takes any year, as a file's times can be set to anything.
func (m moment) MarshalText() ([]byte, error) {
	return time.Time(m).UTC().AppendFormat(nil, time.RFC3339Nano), nil
}

// timeFlag is a flag that takes a TIME, in any form of units.ParseTime. It is zero if not given.
type timeFlag struct{ time.Time }

// Set implements pflag.Value.
func (f *timeFlag) Set(text string) error {
	t, err := units.ParseTime(text, time.Now())
	if err != nil {
		return err
	}
	if t.IsZero() {
		return fmt.Errorf("%q is too long ago", text) // it would pass for a flag that was not given
	}
	f.Time = t.Round(0)
	return nil
}

// String implements pflag.Value.
func (f *timeFlag) String() string {
	if f.IsZero() {
		return ""
	}
	return f.Format(time.RFC3339Nano)
}

// Type implements pflag.Value.
func (*timeFlag) Type() string { return "time" }

// seconds is a length of time: in JSON a number, to the millisecond.
type seconds float64

func newSeconds(d time.Duration) seconds { return seconds(d.Milliseconds()) / 1000 }

func (s seconds) String() string {
	return cli.FormatDuration(time.Duration(s*1000+0.5) * time.Millisecond)
}

// keyword spells one of a fixed set of values as JSON has them all, with underscores.
var keyword = strings.NewReplacer(" ", "_", "-", "_").Replace

// listOf copies a list for JSON, where an empty one must not be null.
func listOf[T any](items []T) []T { return append([]T{}, items...) }

// enumKeyword is keyword for a value of a message's enum.
func enumKeyword(value fmt.Stringer) string { return strings.ToLower(value.String()) }
