// Package nlsock speaks netlink, on Linux, without interpreting it. Its users
// must notice the attributes that they do not understand, which a general
// library drops.
package nlsock
