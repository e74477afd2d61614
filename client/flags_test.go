package client_test

import (
	"errors"
	"os"
	"syscall"
	"testing"

	"github.com/scout-archive/scout/client"
)

func TestFlagsBindOtherClients(t *testing.T) {
	s := newSite(t)
	other := s.join(client.Options{})
	s.write("log", []byte("one"))
	early := must(s.OpenFile(s.ctx, "log", os.O_WRONLY, 0))
	defer early.Close()

	s.must(other.SetFlags(s.ctx, "log", client.AppendOnly))
	if got := s.stat("log").Flags; got != client.AppendOnly {
		t.Errorf("the flags are %d", got)
	}
	s.want(failure(early.WriteAt([]byte("x"), 0)), syscall.EPERM)
	s.want(early.Truncate(0), syscall.EPERM)
	s.want(failure(s.OpenFile(s.ctx, "log", os.O_WRONLY, 0)), syscall.EPERM)
	s.want(failure(s.OpenFile(s.ctx, "log", os.O_WRONLY|os.O_APPEND|os.O_TRUNC, 0)), syscall.EPERM)
	appender := must(s.OpenFile(s.ctx, "log", os.O_WRONLY|os.O_APPEND, 0))
	defer appender.Close()
	s.must(failure(appender.Write([]byte("two"))))

	s.must(other.SetFlags(s.ctx, "log", client.Immutable))
	for _, err := range []error{
		failure(appender.Write([]byte("x"))), s.Remove(s.ctx, "log"), s.Rename(s.ctx, "log", "new"), s.Link(s.ctx, "log", "new"),
		s.SetAttr(s.ctx, "log", client.AttrChange{}), s.SetAttr(s.ctx, "log", client.AttrChange{UID: new(uint32(5))}),
	} {
		s.want(err, syscall.EPERM)
	}
	s.expect("log", []byte("onetwo"))

	s.want(other.SetFlags(s.ctx, "log", 1<<9), syscall.EINVAL)
	s.must(errors.Join(other.SetFlags(s.ctx, "log", 0), s.Remove(s.ctx, "log")))
}
