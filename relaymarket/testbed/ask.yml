# Gives each host one order. Whatever came from a scenario is read from a file, whose text Ansible never evaluates.
- name: Give each host its order
  hosts: all
  gather_facts: false
  become: false
  vars:
    desk: "{{ lookup('env', 'RELAYMARKET_DESK') }}/{{ inventory_hostname }}"
    order: "{{ lookup('file', desk ~ '/order') }}"
  tasks:
    - name: Send the bundle
      ansible.builtin.copy:
        src: "{{ desk }}/bundle.zip"
        dest: "{{ folder }}/bundle.zip"
        mode: "0600"
      tags: send

    # The controller may rewrite the order between repeats, and withdraws it by emptying the file.
    - name: Run the agent
      ansible.builtin.raw: "{{ order }}"
      args:
        executable: /bin/sh
      loop: "{{ range(repeats) | list }}"
      when: order | length > 0
      tags: always

    - name: Fetch the results
      ansible.builtin.fetch:
        src: "{{ folder }}/parts/{{ item }}"
        dest: "{{ desk }}/parts/{{ item }}"
        flat: true
      loop: "{{ range(parts) | list }}"
      tags: fetch
