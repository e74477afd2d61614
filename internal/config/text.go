package config

import (
	"bytes"
	"fmt"
	"io"
	"unicode/utf8"

	"github.com/scout-archive/scout/internal/sys/units"
	"github.com/scout-archive/scout/internal/sys/utf16text"
)

// MaxRawSize is the longest file that can decode to maxTextSize bytes. A caller
// need read no more than one byte beyond it.
const MaxRawSize = 4*maxTextSize + 2

const utf8Mark = "\ufeff"

// Text gives the form of a configuration to store: UTF-8 with LF line ends and
// no byte-order mark. It accepts UTF-8 and UTF-16, with or without a mark, and
// LF, CRLF or CR. Every error is an *Error.
func Text(raw []byte) ([]byte, error) {
	tooLong := &Error{Message: fmt.Sprintf("the configuration is longer than the limit of %s; is this the right file?", units.FormatSize(maxTextSize))}
	if len(raw) > MaxRawSize {
		return nil, tooLong
	}
	text := raw
	if order := utf16text.Order(raw); order != nil {
		var err error
		if text, err = io.ReadAll(utf16text.NewReader(bytes.NewReader(raw), order)); err != nil {
			return nil, &Error{Line: lineAt(text, len(text)), Message: utf16text.ErrInvalid.Error()}
		}
	}
	text = bytes.TrimLeft(text, utf8Mark)
	text = bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n"))
	text = bytes.ReplaceAll(text, []byte("\r"), []byte("\n"))
	if len(text) > maxTextSize {
		return nil, tooLong
	}
	for i := 0; i < len(text); {
		r, size := utf8.DecodeRune(text[i:])
		if r == 0 || (r == utf8.RuneError && size == 1) {
			return nil, &Error{Line: lineAt(text, i), Message: fmt.Sprintf("byte 0x%02x is not UTF-8 text; save the file as UTF-8", text[i])}
		}
		i += size
	}
	return text, nil
}
