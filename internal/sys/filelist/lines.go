package filelist

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"iter"
	"strings"

	"github.com/scout-archive/scout/internal/sys/utf16text"
)

const (
	// maxName is the longest name, in bytes.
	maxName = 4096
	// maxLine has room for a name of which every byte is escaped, and for a digest.
	maxLine = 4*maxName + 256

	byteOrderMark = "\ufeff"
)

var (
	errLong = fmt.Errorf("the name is longer than the limit of %d bytes; check that the list has one name a line, or NUL separators with -0", maxName)
	errNUL  = errors.New("the name holds a NUL byte; pass -0 if the list is NUL-separated, or save it as UTF-8")
)

// A Place is where in a list or a manifest something stands.
type Place struct {
	// Number counts from 1, and includes empty lines.
	Number int
	nul    bool
}

// String returns "line 3", or "entry 3" where NULs are the separators.
func (p Place) String() string {
	if p.nul {
		return fmt.Sprint("entry ", p.Number)
	}
	return fmt.Sprint("line ", p.Number)
}

func (p Place) fault(err error) error { return fmt.Errorf("%s: %w", p, err) }

// A line is the text between two separators.
type line struct {
	Place
	text string
	// mark and cr are what was taken from the start and the end of the text, though it may be part of a name.
	mark, cr string
	// unsplit says that the CRs within the text could have been separators.
	unsplit bool
}

// lines yields the lines that are not empty, and stops after its first error. A short text with CRs
// and no LF could be one line or several; it is one if namesFile says so of the whole.
func lines(r io.Reader, nul bool, namesFile func(line) bool) iter.Seq2[line, error] {
	return func(yield func(line, error) bool) {
		s := &splitter{ends: "\x00", namesFile: namesFile, next: Place{Number: 1, nul: nul}}
		if !nul {
			r, s.ends = decode(r), "\n"
		}
		source := &endOnce{Reader: r}
		scanner := bufio.NewScanner(source)
		scanner.Buffer(nil, 2*maxLine)
		scanner.Split(func(data []byte, atEOF bool) (int, []byte, error) {
			// A read that failed may have cut a name short, which would make it another's.
			return s.split(data, atEOF && errors.Is(source.err, io.EOF))
		})
		for scanner.Scan() {
			l := s.lineOf(scanner.Text())
			if strings.ContainsRune(l.text, 0) {
				yield(line{}, l.fault(errNUL))
				return
			}
			if l.text != "" && !yield(l, nil) {
				return
			}
			s.next.Number++
		}
		if err := scanner.Err(); err != nil {
			yield(line{}, s.next.fault(err))
		}
	}
}

// A splitter finds the ends of lines.
type splitter struct {
	ends      string // the bytes that end a line; it gains CR if the first line has no LF
	namesFile func(line) bool
	next      Place
	unsplit   bool
}

func (s *splitter) split(data []byte, atEOF bool) (advance int, token []byte, err error) {
	head := data[:min(len(data), maxLine)]
	complete := atEOF || len(data) >= maxLine
	if s.next.Number == 1 && s.ends == "\n" && complete && !bytes.Contains(head, []byte("\n")) {
		s.chooseEnds(string(data))
	}
	end := bytes.IndexAny(head, s.ends)
	switch {
	case end >= 0:
		return end + 1, data[:end], nil
	case len(data) >= maxLine && !s.next.nul && bytes.IndexByte(head, 0) >= 0:
		return 0, nil, errNUL
	case len(data) >= maxLine:
		return 0, nil, errLong
	case atEOF && len(data) > 0:
		return len(data), data, nil
	}
	return 0, nil, nil
}

// chooseEnds decides whether CRs are separators, in a text that has no LF where the first would be.
func (s *splitter) chooseEnds(text string) {
	whole := s.lineOf(text)
	if strings.Contains(whole.text, "\r") {
		s.unsplit = len(text) < maxLine && s.namesFile(whole)
		if !s.unsplit {
			s.ends = "\r\n"
		}
	}
}

func (s *splitter) lineOf(text string) line {
	l := line{Place: s.next, text: text, unsplit: s.unsplit}
	if l.nul {
		return l
	}
	if strings.HasSuffix(l.text, "\r") {
		l.text, l.cr = strings.TrimSuffix(l.text, "\r"), "\r"
	}
	if l.Number == 1 && strings.HasPrefix(l.text, byteOrderMark) {
		l.text, l.mark = strings.TrimPrefix(l.text, byteOrderMark), byteOrderMark
	}
	return l
}

// decode converts a text to UTF-8 if it is in UTF-16.
func decode(r io.Reader) io.Reader {
	in := bufio.NewReaderSize(&endOnce{Reader: r}, 2*maxLine)
	head, _ := in.Peek(4) // a failed read shows again when lines are read
	order := utf16text.Order(head)
	if order == nil {
		return in
	}
	// Without a mark, only the end of a line tells UTF-16 from short names with NULs between them.
	if order.Uint16(head) != 0xfeff {
		head, _ = in.Peek(2 * maxLine)
		for len(head) >= 2 && order.Uint16(head) != '\n' && order.Uint16(head) != '\r' {
			head = head[2:]
		}
		if len(head) < 2 {
			return in
		}
	}
	return utf16text.NewReader(in, order)
}

// endOnce keeps and repeats a reader's first error, since a terminal would wait for more if it were asked again.
type endOnce struct {
	io.Reader
	err error
}

func (e *endOnce) Read(p []byte) (n int, err error) {
	if e.err == nil {
		n, e.err = e.Reader.Read(p)
	}
	return n, e.err
}
