// Package ctl is the part of scoutctl between its flags and its requests. It finds the mount
// that holds each path which a user has typed, sends neighbouring paths to that mount's scoutd
// together, and gives the answers back under the names that the user knows.
//
// A path that fails is reported, and the rest go on. Only the loss of a scoutd ends a command.
package ctl
