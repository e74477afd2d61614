package config

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"iter"
	"strings"
)

// maxListName is the longest name in a list of files, in bytes. A list is
// streamed, so it may hold any number of names.
const maxListName = 4096

var (
	errLongName = fmt.Errorf("the name is longer than the limit of %d bytes; check that the list has one name a line, or NUL separators with -0", maxListName)
	errNUL      = errors.New("the name holds a NUL byte; pass -0 if the list is NUL-separated, or save it as UTF-8")
)

// ReadList yields the names in a list of files, and stops after its first error.
//
// Names are bytes: they need not be UTF-8, and spaces are part of them. Empty
// names are skipped. With nul, names end at a NUL and nothing else is special.
// Otherwise they end at LF or CRLF, a byte-order mark is dropped, and UTF-16 is
// converted to UTF-8.
func ReadList(r io.Reader, nul bool) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		in, separator, unit := bufio.NewReaderSize(r, listBuffer), byte(0), "entry"
		if !nul {
			var err error
			if in, err = decodeList(in); err != nil {
				yield("", fmt.Errorf("file list: %w", err))
				return
			}
			separator, unit = '\n', "line"
		}
		for n, last := 1, false; !last; n++ {
			var name string
			var err error
			if name, last, err = readName(in, separator); err != nil {
				yield("", fmt.Errorf("file list, %s %d: %w", unit, n, err))
				return
			}
			if name != "" && !yield(name, nil) {
				return
			}
		}
	}
}

const listBuffer = 16 * maxListName

func decodeList(in *bufio.Reader) (*bufio.Reader, error) {
	head, err := in.Peek(4)
	if errors.Is(err, io.EOF) {
		// A terminal would wait for more if it were asked again.
		in = bufio.NewReader(bytes.NewReader(bytes.Clone(head)))
	} else if err != nil {
		return nil, err
	}
	if order := utf16Order(head); order != nil {
		marked := order.Uint16(head) == 0xfeff
		if !marked && !hasWideNewline(in, head[0] == 0) {
			return in, nil
		}
		in = bufio.NewReaderSize(decodeUTF16(in, order), listBuffer)
	} else if !bytes.HasPrefix(head, []byte(utf8Mark)) {
		return in, nil
	}
	first, _, err := in.ReadRune()
	if err == nil && string(first) != utf8Mark {
		err = in.UnreadRune()
	}
	return in, err
}

// hasWideNewline tells UTF-16 without a mark from NUL-separated short names.
func hasWideNewline(in *bufio.Reader, bigEndian bool) bool {
	head, _ := in.Peek(2*maxListName + 4) // a failed read shows again when names are read
	if bigEndian {
		return bytes.Contains(head, []byte("\x00\n"))
	}
	return bytes.Contains(head, []byte("\n\x00"))
}

func readName(in *bufio.Reader, separator byte) (name string, last bool, err error) {
	raw, err := in.ReadSlice(separator)
	last = errors.Is(err, io.EOF)
	if err != nil && !last && !errors.Is(err, bufio.ErrBufferFull) {
		return "", true, err
	}
	name = strings.TrimSuffix(string(raw), string(separator))
	if separator == '\n' {
		name = strings.TrimSuffix(name, "\r")
	}
	switch {
	case strings.ContainsRune(name, 0):
		return "", true, errNUL
	case len(name) > maxListName:
		return "", true, errLongName
	}
	return name, last, nil
}
