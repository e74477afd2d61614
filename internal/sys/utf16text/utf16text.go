// Package utf16text recognises and decodes the UTF-16 that Windows programs write.
package utf16text

import (
	"encoding/binary"
	"errors"
	"io"
	"unicode/utf16"
	"unicode/utf8"

	"golang.org/x/text/transform"
)

// ErrInvalid means that a text ends within a character, or has half of a surrogate pair.
var ErrInvalid = errors.New("the text is not valid UTF-16; save it as UTF-8")

// Order recognises UTF-16 by its mark, or by two Latin characters at the
// start. It returns nil for anything else.
func Order(head []byte) binary.ByteOrder {
	for _, order := range []binary.ByteOrder{binary.LittleEndian, binary.BigEndian} {
		latin := func(i int) bool { return order.Uint16(head[i:]) > 0 && order.Uint16(head[i:]) < 0x100 }
		if (len(head) >= 2 && order.Uint16(head) == 0xfeff) || (len(head) >= 4 && latin(0) && latin(2)) {
			return order
		}
	}
	return nil
}

// NewReader converts UTF-16 to UTF-8. It keeps a mark, and fails with ErrInvalid at the first fault.
func NewReader(r io.Reader, order binary.ByteOrder) io.Reader {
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
				return written, read, ErrInvalid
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
		return written, read, ErrInvalid
	}
	return written, read, transform.ErrShortSrc
}
