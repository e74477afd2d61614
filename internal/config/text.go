package config

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"unicode/utf16"
	"unicode/utf8"

	"golang.org/x/text/transform"

	"github.com/scout-archive/scout/internal/sys/units"
)

// MaxRawSize is the longest file that can decode to maxTextSize bytes. A caller
// need read no more than one byte beyond it.
const MaxRawSize = 4*maxTextSize + 2

const utf8Mark = "\ufeff"

var errUTF16 = errors.New("the text is not valid UTF-16; save it as UTF-8")

// Text gives the form of a configuration to store: UTF-8 with LF line ends and
// no byte-order mark. It accepts UTF-8 and UTF-16, with or without a mark, and
// LF, CRLF or CR. Every error is an *Error.
func Text(raw []byte) ([]byte, error) {
	tooLong := &Error{Message: fmt.Sprintf("the configuration is longer than the limit of %s; is this the right file?", units.FormatSize(maxTextSize))}
	if len(raw) > MaxRawSize {
		return nil, tooLong
	}
	text := raw
	if order := utf16Order(raw); order != nil {
		var err error
		if text, err = io.ReadAll(decodeUTF16(bytes.NewReader(raw), order)); err != nil {
			return nil, &Error{Line: lineAt(text, len(text)), Message: errUTF16.Error()}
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

// utf16Order recognises UTF-16 by its mark, or by two Latin characters at the
// start. It returns nil for anything else.
func utf16Order(head []byte) binary.ByteOrder {
	for _, order := range []binary.ByteOrder{binary.LittleEndian, binary.BigEndian} {
		latin := func(i int) bool { return order.Uint16(head[i:]) > 0 && order.Uint16(head[i:]) < 0x100 }
		if (len(head) >= 2 && order.Uint16(head) == 0xfeff) || (len(head) >= 4 && latin(0) && latin(2)) {
			return order
		}
	}
	return nil
}

func decodeUTF16(r io.Reader, order binary.ByteOrder) io.Reader {
	return transform.NewReader(r, strictUTF16{order: order})
}

// strictUTF16 fails where x/text's decoder would put in U+FFFD, which would
// turn a damaged name into the name of some other file.
type strictUTF16 struct {
	transform.NopResetter
	order binary.ByteOrder
}

func (d strictUTF16) Transform(dst, src []byte, atEOF bool) (written, read int, err error) {
	for len(src)-read >= 2 {
		r, size := rune(d.order.Uint16(src[read:])), 2
		if utf16.IsSurrogate(r) {
			if len(src)-read < 4 {
				break
			}
			r, size = utf16.DecodeRune(r, rune(d.order.Uint16(src[read+2:]))), 4
			if r == utf8.RuneError {
				return written, read, errUTF16
			}
		}
		if len(dst)-written < utf8.RuneLen(r) {
			return written, read, transform.ErrShortDst
		}
		written += utf8.EncodeRune(dst[written:], r)
		read += size
	}
	switch {
	case read == len(src):
		return written, read, nil
	case atEOF:
		return written, read, errUTF16
	}
	return written, read, transform.ErrShortSrc
}
