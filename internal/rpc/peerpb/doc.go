// Package peerpb is what every node answers to every other, by way of the leader.
package peerpb
